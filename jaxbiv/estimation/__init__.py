"""Estimators: a pure, batched Newton solver, the others beside it, and the record they return."""
