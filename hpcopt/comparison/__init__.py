"""These are the contenders of `hpcopt compare`, and its reports."""
