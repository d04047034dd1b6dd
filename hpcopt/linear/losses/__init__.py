"""These are the losses of linear models."""
