"""This package runs the contenders of `compare`, and writes its report."""
