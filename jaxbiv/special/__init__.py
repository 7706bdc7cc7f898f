"""Mathematical functions in pure JAX: special functions, log-scale arithmetic and quadrature."""
