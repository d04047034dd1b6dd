"""These methods form a Hessian in one pass and one reduction, and factor it."""
