"""The place of a margin that is left to Cox's model."""

from jaxbiv.errors import InputError
from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Params, Real


class Cox(Margin):
    name = "cox"
    formula = "H(t) = a step function, from Cox's model"
    parameters = ()

    def log_cumulative(self, p: Params, t: Time) -> Real:
        raise InputError(
            "A Cox margin is a step function, with no formula and no density. Use predict() or "
            "baseline() of one sample's result, or a parametric margin such as 'spline'."
        )
