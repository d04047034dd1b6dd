"""This package reads CSV, TSV and Parquet tables, and turns their columns into features."""
