"""This package fits multilayer perceptrons. Start at `fit`."""
