"""This package holds the incremental methods: HAMSI, and mini-batch gradient descent."""
