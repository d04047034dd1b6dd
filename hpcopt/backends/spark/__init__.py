"""This back end holds the data on Spark's executors. Only it imports PySpark."""
