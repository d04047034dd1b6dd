"""These estimators and models have the interface of `pyspark.ml`, which they import."""
