"""Special functions, log-scale arithmetic, quadrature and differentiation, in pure JAX."""
