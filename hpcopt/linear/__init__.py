"""This package fits linear models, and proves how near the optimum they are. Start at `fit`."""
