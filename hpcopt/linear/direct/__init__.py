"""These methods form a Hessian or a Gram matrix in one pass and one reduction, and factor it."""
