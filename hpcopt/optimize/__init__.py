"""This package minimises objectives. It knows no data and no model, only `protocols`."""
