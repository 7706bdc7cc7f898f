"""Parameters: their ranges, the maps onto those ranges, and the families that declare them."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from jax import numpy as jnp

from jaxbiv.errors import InputError
from jaxbiv.public import Listed, Public
from jaxbiv.runtime.tracing import arrays_for

# An array, a tracer or a Python number.
Real = Any
Params = Mapping[str, Real]
Closed = Literal["neither", "lower", "upper", "both"]
#: The most that a model may have. The information matrix grows with the square of this.
MAX_PARAMETERS = 2000


def _finite(end: Real) -> bool:
    """Whether a range ends here. An interval's range has an array of ends, one for each fit."""
    return np.ndim(end) > 0 or not math.isinf(end)


@dataclass(frozen=True)
class Parameter(Public):
    """A named parameter: positive, unless `lower` and `upper` say otherwise.

    Args:
        name: Its key in a dict of parameters. In a copula, a margin's gets the side's number added.
        lower, upper: The ends of its range, which may be infinite.
        closed: The ends that belong to the range: "neither", "lower", "upper" or "both". A maximum
            can lie on such an end.
        linear: Marks a margin's parameter in which log H is about linear. The solver steps on its
            natural scale, where the likelihood is nearest to quadratic.
        regular: Says that the information is finite and smooth up to a closed end. The default
            interval then needs no profile likelihood.

    Example:
        >>> jb.Parameter("theta", lower=0.0, upper=1.0, closed="upper").range
        '(0, 1]'
    """

    name: str
    lower: float = 0.0
    upper: float = math.inf
    closed: Closed = "neither"
    linear: bool = False
    regular: bool = False

    _public = ("name", "lower", "upper", "closed", "linear", "regular", "real", "range", "contains")

    @classmethod
    def real(cls, name: str) -> "Parameter":
        """A parameter that may be any real number.

        Args:
            name: Its name.

        Returns:
            A `Parameter` with the range (-inf, inf).
        """
        return cls(name, -math.inf)

    @property
    def is_real(self) -> bool:
        return not _finite(self.lower) and not _finite(self.upper)

    @property
    def closed_ends(self) -> tuple[float, ...]:
        ends = {"lower": self.lower, "upper": self.upper}
        return tuple(end for side, end in ends.items() if self.closed in (side, "both"))

    @property
    def range(self) -> str:
        """The range as text, such as "[0, inf)"."""
        left = "[" if self.lower in self.closed_ends else "("
        right = "]" if self.upper in self.closed_ends else ")"
        return f"{left}{self.lower:g}, {self.upper:g}{right}"

    def contains(self, value: Real) -> Real:
        """Check values against the range.

        Args:
            value: A number or an array.

        Returns:
            For each, whether it lies in the range.
        """
        inside = (value > self.lower) & (value < self.upper)
        for end in self.closed_ends:
            inside = inside | (value == end)
        return inside

    # The link takes the interior of the range to the whole line: identity, log or logit.
    # `xp` is the array module: NumPy serves on the host, where JAX would compile for each shape.

    @property
    def link_name(self) -> str:
        return ("natural", "log", "logit")[_finite(self.lower) + _finite(self.upper)]

    def link(self, value: Real, xp: ModuleType = jnp) -> Real:
        above = xp.log(value - self.lower) if _finite(self.lower) else 0.0
        below = xp.log(self.upper - value) if _finite(self.upper) else 0.0
        return value if self.is_real else above - below

    def link_slope(self, value: Real) -> Real:
        if self.is_real:
            return 1.0 + 0.0 * value
        return 1 / (value - self.lower) + 1 / (self.upper - value)

    def unlink(self, z: Real, xp: ModuleType = jnp) -> Real:
        if self.is_real:
            return z
        if not _finite(self.upper):
            from_zero = np.ndim(self.lower) == 0 and self.lower == 0
            return xp.exp(z) if from_zero else self.lower + xp.exp(z)
        if not _finite(self.lower):
            return self.upper - xp.exp(-z)
        return self.lower + (self.upper - self.lower) / (1 + xp.exp(-z))

    def shifted(self, value: Real, shift: Real) -> Real:
        """The value after `shift` is added on the link scale."""
        xp = arrays_for(value, shift)
        with np.errstate(divide="ignore", over="ignore"):
            return self.unlink(self.link(value, xp) + shift, xp)

    # The solver's coordinate reaches a closed end at a finite bound, and an open end at infinity.

    @property
    def working_bounds(self) -> tuple[float, float]:
        if self.closed == "both" or self.linear:
            return self.lower + (0.0 if self.closed_ends else 1e-7), self.upper
        return (-math.inf if self.closed == "neither" else 0.0), math.inf

    def _ends(self) -> tuple[float, float]:
        """The closed end and the open one."""
        return (self.lower, self.upper) if self.closed == "lower" else (self.upper, self.lower)

    def from_working(self, z: Real) -> Real:
        if self.closed == "both" or self.linear:
            return z
        if self.closed == "neither":
            return self.unlink(z)
        near, far = self._ends()
        if math.isinf(far):
            return near + math.copysign(1, far) * jnp.expm1(z)
        return near + (near - far) * jnp.expm1(-z)

    def to_working(self, value: Real) -> Real:
        if self.closed == "both" or self.linear:
            return value
        if self.closed == "neither":
            return self.link(value)
        near, far = self._ends()
        if math.isinf(far):
            return jnp.log1p(math.copysign(1, far) * (value - near))
        return -jnp.log1p((value - near) / (near - far))


class EventRate(Parameter):
    """The hazard over a stretch of time, which can be 0 only if no event lies there.

    Any other estimate keeps clear of that bound, so its interval is taken on the log scale.
    """

    #: Above about this share of a typical rate, the solver's coordinate is the rate's log.
    _KNEE = 0.02

    def from_working(self, z: Real) -> Real:
        return self._KNEE * jnp.expm1(z) if self.closed_ends else self.unlink(z)

    def to_working(self, value: Real) -> Real:
        return jnp.log1p(value / self._KNEE) if self.closed_ends else self.link(value)


def common_range(group: list[Parameter]) -> dict[str, Parameter]:
    """The parameters by name, each cut to the range that all of them share."""
    if len({parameter.range for parameter in group}) < 2:
        return {}
    lower, upper = max(p.lower for p in group), min(p.upper for p in group)
    if not lower < upper:
        ranges = ", ".join(f"{p.name} in {p.range}" for p in group)
        raise InputError(f"These cannot be equal, since their ranges do not overlap: {ranges}.")
    has_lower, has_upper = (all(p.contains(end) for p in group) for end in (lower, upper))
    closed: Closed = "upper" if has_upper else "neither"
    if has_lower:
        closed = "both" if has_upper else "lower"
    return {p.name: Parameter(p.name, lower, upper, closed) for p in group}


def _attributes(family: object) -> dict[str, Any]:
    """An instance's own, with any that it holds in slots."""
    state = object.__getstate__(family)
    return vars(family) | state[1] if isinstance(state, tuple) else vars(family)


class Family(Listed):
    """What laws and margins share. Instances with the same class and settings are equal.

    Compiled code is cached by that equality, so an instance's settings must never change.

    A user's subclass shares its names with these classes, so a new one must be too particular to
    clash with the user's own.
    """

    _public: ClassVar[tuple[str, ...]] = ("name", "parameters", "formula")

    name: ClassVar[str]
    parameters: tuple[Parameter, ...]
    formula: ClassVar[str] = "defined outside jaxbiv"
    #: Settings that JAX may trace, so that another value needs no new program. A subclass does not
    #: inherit this, since its own code may need their values.
    traceable_settings: ClassVar[tuple[str, ...]] = ()

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and _attributes(self) == _attributes(other)

    def __hash__(self) -> int:
        return hash((type(self), *_attributes(self).items()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @property
    def settings(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "parameters"}


F = TypeVar("F", bound=Family)


def numbers_of(family: Family) -> dict[str, Real]:
    return {
        name: getattr(family, name) for name in vars(type(family)).get("traceable_settings", ())
    }


def with_numbers(family: F, numbers: Params) -> F:
    """A copy with other values of its traceable settings, which are not checked."""
    if not numbers:
        return family
    changed = copy.copy(family)
    vars(changed).update(numbers)
    return changed
