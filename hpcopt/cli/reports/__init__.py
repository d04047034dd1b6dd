"""These modules write what a command reports: progress, summaries and predictions."""
