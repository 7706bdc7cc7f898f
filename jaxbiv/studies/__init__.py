"""Monte Carlo studies: grids, estimators, stored results and summaries."""

from jaxbiv.studies.methods import Estimator

__all__ = ["Estimator"]
