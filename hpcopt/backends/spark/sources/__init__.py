"""This package reads the sources that only Spark can reach: DataFrames and remote files."""
