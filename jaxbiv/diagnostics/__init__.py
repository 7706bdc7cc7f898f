"""Checks of a model against its data: nonparametric curves, residuals and goodness of fit."""
