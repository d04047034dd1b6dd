"""These are the interfaces for Python programs: scikit-learn's, and Spark's DataFrames."""
