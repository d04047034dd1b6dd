"""Tables: CSV, TSV and Parquet, and how their columns become features."""
