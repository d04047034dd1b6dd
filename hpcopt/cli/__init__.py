"""The command line: options, progress, summaries and exit codes."""
