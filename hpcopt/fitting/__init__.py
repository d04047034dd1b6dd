"""The one place that puts data, objective and solver together."""
