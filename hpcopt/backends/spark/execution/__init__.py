"""This package runs tasks on Spark's executors, and keeps their data there between tasks."""
