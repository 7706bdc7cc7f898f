"""Priors: the defaults, the papers' forms, and checks of the user's own."""

import math
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import numpy as jnp
from numpyro import distributions

from jaxbiv.errors import InputError, check_names, look_up, warn
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Parameter, Real
from jaxbiv.public import Public
from jaxbiv.runtime.tracing import is_traced

# NumPyro's transforms stop this far short of an end.
_ROUNDING = 1e-15


def _invalid_arguments(prior: distributions.Distribution) -> Iterator[str]:
    """Whether NumPyro checks a distribution's arguments depends on its version and its settings."""
    is_truncated = hasattr(prior, "base_dist")
    for name, constraint in prior.arg_constraints.items():
        value = np.asarray(getattr(prior, name), float)
        is_end = is_truncated and name in ("low", "high")
        valid = ~np.isnan(value) if is_end else np.isfinite(value)
        if not (is_end or distributions.constraints.is_dependent(constraint)):
            valid = valid & constraint(value)
        if not np.all(valid):
            yield f"{name} = {value}"
    for held in vars(prior).values():
        for part in held if isinstance(held, list | tuple) else [held]:
            if isinstance(part, distributions.Distribution):
                yield from _invalid_arguments(part)


def scaled_beta(
    a: float, b: float, low: float = -1.0, high: float = 1.0
) -> distributions.Distribution:
    """A beta prior stretched over an interval, as Peres, Achcar and Martinez use for phi.

    Args:
        a, b: The beta distribution's two shapes. With 1 and 1, it is uniform.
        low, high: The ends of the interval.

    Returns:
        A NumPyro distribution on (low, high).
    """
    if not is_traced(a, b, low, high) and not np.all(np.greater([a, b, high - low], 0)):
        raise InputError(
            f"The prior scaled_beta({a}, {b}, {low}, {high}) needs positive shapes, and its low "
            "end first."
        )
    unit = distributions.constraints.unit_interval
    stretch = distributions.transforms.AffineTransform(low, high - low, domain=unit)
    return distributions.TransformedDistribution(distributions.Beta(a, b), stretch)


@dataclass(frozen=True)
class Centred(Public):
    """Priors whose means are each sample's own maximum likelihood estimates.

    Vasudevan and Asha use them. They use the data twice, so their intervals are too narrow. Pass
    one as `priors`, or as the prior of some parameters.

    Args:
        variance: Each prior's variance.
        family: "gamma" or "normal". The prior is cut to the parameter's range.
    """

    variance: float
    family: str = "gamma"

    _public = ("variance", "family")

    def __post_init__(self) -> None:
        check_names("family", [self.family], ["gamma", "normal"])
        if not isinstance(self.variance, int | float) or not 0 < self.variance < math.inf:
            raise InputError(f"variance must be a positive number, not {self.variance!r}.")

    def at(self, mean: Real) -> distributions.Distribution:
        if self.family == "normal":
            return distributions.Normal(mean, math.sqrt(self.variance))
        return distributions.Gamma(mean * mean / self.variance, mean / self.variance)


Prior: TypeAlias = distributions.Distribution | Centred
#: Priors by parameter, or one for all. A prior may be text, such as "gamma(1, 1)".
Stated: TypeAlias = Mapping[str, Prior | str] | Centred | str
_FAMILIES = {
    "gamma": distributions.Gamma,
    "normal": distributions.Normal,
    "truncated_normal": lambda loc, scale, low=0.0, high=None: distributions.TruncatedNormal(
        loc, scale, low=low, high=high
    ),
    "lognormal": distributions.LogNormal,
    "exponential": distributions.Exponential,
    "uniform": distributions.Uniform,
    "beta": distributions.Beta,
    "scaled_beta": scaled_beta,
    "centred_gamma": lambda variance: Centred(variance, "gamma"),
    "centred_normal": lambda variance: Centred(variance, "normal"),
}


def from_text(text: str) -> Prior:
    """A prior as a study file or a command states it, such as "gamma(1, 1)"."""
    name, _, rest = str(text).partition("(")
    family: Any = look_up("prior", name.strip().lower(), _FAMILIES)
    try:
        prior = family(*map(float, rest.strip().removesuffix(")").split(",")))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The prior {text!r} cannot be read ({error}). Write it like 'gamma(1, 1)'."
        ) from None
    _check_arguments(f"The prior {text!r}", prior)
    return prior


def _check_arguments(subject: str, prior: Prior) -> None:
    if isinstance(prior, Centred):
        return
    if invalid := next(_invalid_arguments(prior), None):
        raise InputError(
            f"{subject} has the invalid argument {invalid}. Arguments must be finite, and shapes, "
            "rates and standard deviations positive."
        )


def log_default(parameter: Parameter, z: Real, coefficient: bool) -> Real:
    """The default prior of a coordinate, which is free of the units of time and of covariates.

    A logistic law on the link scale is uniform on a bounded range, and on a range closed at one end
    has the density 1/(1 + x)^2.
    """
    if parameter.closed_ends or math.isfinite(parameter.upper):
        return -jnp.logaddexp(0.5 * z, -0.5 * z) * 2
    return -0.5 * (z / (2.5 if coefficient else 10.0 if parameter.is_real else 3.0)) ** 2


def _ends(name: str, prior: distributions.Distribution) -> tuple[float, float]:
    """The least and the greatest value that the prior allows."""
    support, constraints = prior.support, distributions.constraints
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if not (support is constraints.real or {"lower_bound", "upper_bound"} & {*dir(support)}):
        raise InputError(
            f"The prior of {name} has the support {support}, whose ends are not known. Declare it "
            "with NumPyro's constraints.interval, greater_than, less_than or real."
        )
    low = float(np.min(getattr(support, "lower_bound", -math.inf)))
    high = float(np.max(getattr(support, "upper_bound", math.inf)))
    # A mixture or a transform may declare a wider support than its parts give it.
    if parts := getattr(prior, "component_distributions", None):
        reached = np.array([_ends(name, part) for part in parts])
    elif isinstance(prior, distributions.TransformedDistribution):
        reached = np.array(_ends(name, prior.base_dist))
        for transform in prior.transforms:
            # Only the absolute value is not monotone, and it turns at 0.
            with np.errstate(all="ignore"):
                reached = np.asarray(
                    transform(np.r_[reached, np.clip(0, min(reached), max(reached))])
                )
    else:
        return low, high
    least, most = float(reached.min()), float(reached.max())
    return least if least > low + _ROUNDING else low, most if most < high - _ROUNDING else high


def _support(name: str, prior: Prior) -> tuple[float, float]:
    if isinstance(prior, Centred):
        return (0.0 if prior.family == "gamma" else -math.inf), math.inf
    if not isinstance(prior, distributions.Distribution) or prior.shape() or prior.is_discrete:
        raise InputError(
            f"The prior of {name} must be a continuous NumPyro distribution of one number, such as "
            f"numpyro.distributions.Gamma(1, 1), not {prior!r}."
        )
    _check_arguments(f"The prior of {name}", prior)
    low, high = _ends(name, prior)
    if not low < high:
        raise InputError(
            f"The prior of {name} runs from {low:g} to {high:g}: put its low end first."
        )
    return low, high


class Checked(NamedTuple):
    #: By free parameter.
    priors: dict[str, Prior]
    #: The ranges of the parameters that their priors narrow.
    narrowed: tuple[Parameter, ...]


def checked(model: Structure, priors: Stated) -> Checked:
    if isinstance(priors, Centred | str):
        priors = dict.fromkeys(model.free, priors)
    if not isinstance(priors, Mapping):
        raise InputError("Give priors as a dict from parameter names to NumPyro distributions.")
    check_names("parameter", priors, model.parameters)
    own, narrowed = {}, []
    for name, prior in priors.items():
        prior = from_text(prior) if isinstance(prior, str) else prior
        parameter, (low, high) = model.parameters[name], _support(name, prior)
        if name not in model.free:
            raise InputError(
                f"{name} is fixed, or follows another parameter, so it takes no prior."
            )
        both = Parameter(name, max(low, parameter.lower), min(high, parameter.upper))
        if not both.lower < both.upper:
            raise InputError(f"The prior of {name} has no mass in its range {parameter.range}.")
        if not isinstance(prior, Centred):
            if np.isnan(prior.log_prob(both.unlink(0.0, np))):
                raise InputError(f"The prior of {name} has invalid parameters: check them.")
            if low < parameter.lower or high > parameter.upper:
                message = (
                    f"The prior of {name} has mass outside "
                    f"{parameter.range}, and is truncated to it."
                )
                warn(message)
        if (both.lower, both.upper) != (parameter.lower, parameter.upper):
            narrowed.append(both)
        own[name] = deepcopy(prior)
    return Checked(own, tuple(narrowed))
