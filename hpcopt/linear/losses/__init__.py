"""Each loss of linear models has a file here, and a line in `registry`."""
