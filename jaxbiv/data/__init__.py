"""Paired observations: the container, its covariates, and how they were observed."""
