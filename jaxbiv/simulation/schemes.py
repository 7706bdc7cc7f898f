"""The schemes that censor simulated times. `jaxbiv.censoring` exports them."""

import math
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from jax import numpy as jnp

from jaxbiv.checks import numbers
from jaxbiv.errors import InputError, check_count, check_flag
from jaxbiv.parameters import Real
from jaxbiv.public import Public

Sides = float | tuple[float, float] | None


@dataclass(frozen=True)
class Scheme(Public):
    """The base of the schemes in `jaxbiv.censoring`.

    A scheme's censoring time is a scale, which is given or solved for, times a random factor.

    Attributes:
        fraction: The share of times to censor, or None where the scheme's own setting is given.
        common: Whether a pair has one censoring time.
    """

    _: KW_ONLY
    fraction: Sides = None
    common: bool = False

    _public: ClassVar[tuple[str, ...]] = ("fraction", "common")
    name: ClassVar[str]
    #: The field that gives the scale.
    setting: ClassVar[str]
    kinds: ClassVar[frozenset[str]] = frozenset({"right"})
    #: Whether the censoring time is the scale itself, which on the whole line may be negative.
    is_fixed: ClassVar[bool] = False
    #: How each side's event censors its partner, as in `Pairs.risks`.
    risks: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "common", check_flag("common", self.common))
        if (self.fraction is None) == (getattr(self, self.setting) is None):
            raise InputError(f"{type(self).__name__} takes {self.setting} or fraction: give one.")
        key = self.setting if self.fraction is None else "fraction"
        given = getattr(self, key)
        try:
            values = numbers(key, given)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.shape not in ((), (2,)) or (self.common and values.shape):
            raise InputError(
                f"{key} must be a number, or without common=True a pair: not {given!r}."
            )
        if key == "fraction" and not np.all((values >= 0) & (values < 1)):
            raise InputError(
                f"fraction must be at least 0 and below 1, such as 0.3, not {given!r}."
            )
        if key != "fraction" and not np.all(values >= 0 if key == "rate" else values > 0):
            raise InputError(f"{key} must be positive, not {given!r}.")
        object.__setattr__(self, key, tuple(values.tolist()) if values.shape else float(values))

    @property
    def is_solved_for(self) -> bool:
        return self.fraction is not None

    @property
    def plain(self) -> "Scheme":
        """The censoring that is independent of the lifetimes."""
        return self

    def watched(self, t1: Real, t2: Real) -> tuple[Real, Real]:
        """For each side, the time whose censoring `fraction` and `events` count."""
        return t1, t2

    def scales(self, n: int) -> np.ndarray:
        """Each side's scale in a sample of n pairs, where it is not solved for."""
        return np.broadcast_to(getattr(self, self.setting), 2)

    @property
    def without_numbers(self) -> Self:
        """The scheme without the numbers that a program takes as arguments."""
        cleared: dict[str, Any] = {self.setting: None}
        return replace(self, fraction=0.5, **cleared)

    def factor(self, u: Real) -> Real:
        """The censoring time over its scale, from a uniform number."""
        return 1.0

    def below(self, ratio: Real) -> Real:
        """The chance that the factor is below `ratio`."""
        return jnp.where(ratio > 1, 1.0, 0.0)

    def censored(self, t: Real, scale: Real) -> Real:
        """The chance that a unit with lifetime t is censored."""
        below = 1.0 * (t > scale) if self.is_fixed else self.below(jnp.maximum(t, 0.0) / scale)
        return 1 - below if self.is_left else below

    @property
    def is_left(self) -> bool:
        return self.kinds == {"left"}

    def observe(self, t: Real, scale: Real, u: Real) -> tuple[Real, Real]:
        """The bounds that are seen of a lifetime."""
        c = scale * self.factor(u)
        if self.is_left:
            return jnp.where(t < c, -jnp.inf, t), jnp.where(t < c, c, t)
        return jnp.where(t > c, c, t), jnp.where(t > c, jnp.inf, t)

    def room_for_cure(self, scales: np.ndarray, n: int) -> np.ndarray:
        """For each side, the greatest share of units that can never fail and yet be censored."""
        return 1.0 * ((scales < np.inf) & (not self.is_left))

    def ended(self, bounds: list[Real], scales: Real, counted: Real) -> list[Real]:
        """The four bounds after any censoring that depends on the whole sample.

        Pairs run along the last axis, and only those that are `counted` belong to the sample.
        """
        return bounds

    @property
    def settings(self) -> dict[str, Any]:
        """The scheme as a study file states it."""
        own = {
            f.name: getattr(self, f.name)
            for f in fields(self)
            if getattr(self, f.name) != f.default
        }
        return {"scheme": self.name} | own


@dataclass(frozen=True)
class Exponential(Scheme):
    """Right censoring at an exponential time.

    Args:
        rate: That time's rate, or a pair, one for each side. 0 censors nothing.
        fraction: In its place, the expected share of times that are censored: one, or a pair.
        common: Whether a pair has one censoring time. `fraction` is then the mean over the sides.
    """

    rate: Sides = None
    _public = ("rate",)
    name, setting = "exponential", "rate"

    def scales(self, n: int) -> np.ndarray:
        return np.array([1 / rate if rate else math.inf for rate in super().scales(n)])

    def factor(self, u: Real) -> Real:
        return -jnp.log(u)

    def below(self, ratio: Real) -> Real:
        return 1 - jnp.exp(-ratio)


@dataclass(frozen=True)
class Uniform(Scheme):
    """Right censoring at a time that is uniform on (0, limit).

    Args:
        limit: The latest censoring time, or a pair, one for each side.
        fraction: In its place, the expected share of times that are censored: one, or a pair.
        common: Whether a pair has one censoring time. `fraction` is then the mean over the sides.
    """

    limit: Sides = None
    _public = ("limit",)
    name, setting = "uniform", "limit"

    def factor(self, u: Real) -> Real:
        return u

    def below(self, ratio: Real) -> Real:
        return jnp.minimum(ratio, 1.0)


@dataclass(frozen=True)
class LeftUniform(Uniform):
    """Left censoring at a time that is uniform on (0, limit).

    Args:
        limit: The latest censoring time, or a pair, one for each side.
        fraction: In its place, the expected share of times that are censored: one, or a pair.
        common: Whether a pair has one censoring time. `fraction` is then the mean over the sides.
    """

    name, kinds = "left_uniform", frozenset({"left"})


@dataclass(frozen=True)
class Fixed(Scheme):
    """Right censoring at a fixed time (Type I).

    Args:
        time: The end of follow-up. A pair, one for each side, gives a warranty's rectangle.
        fraction: In its place, the expected share of times that are censored: one, or a pair.
        common: Whether the sides have one time. `fraction` is then the mean over them.
    """

    time: Sides = None
    _public = ("time",)
    name, setting, is_fixed = "fixed", "time", True


@dataclass(frozen=True)
class DetectionLimit(Scheme):
    """Left censoring of the values below a limit.

    Args:
        limit: The least value that is seen, or a pair, one for each side.
        fraction: In its place, the expected share of times that are censored: one, or a pair.
        common: Whether the sides have one limit. `fraction` is then the mean over them.
    """

    limit: Sides = None
    _public = ("limit",)
    name, setting, kinds = "detection_limit", "limit", frozenset({"left"})
    is_fixed = True


@dataclass(frozen=True)
class Staggered(Scheme):
    """Right censoring in a study that pairs enter evenly over time, and that then closes.

    Args:
        end: The time from the study's opening to its close. With `common=False`, it may be a pair.
        fraction: In its place, the expected share of times that are censored.
        common: Whether a pair has one censoring time. `fraction` is then the mean over the sides.
        accrual_share: The first share of the study in which pairs enter: above 0, and at most 1.
    """

    end: Sides = None
    _: KW_ONLY
    accrual_share: float = 0.5
    common: bool = True
    _public = ("end", "accrual_share")
    name, setting = "staggered", "end"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.accrual_share, int | float) or not 0 < self.accrual_share <= 1:
            raise InputError(
                f"accrual_share must be above 0 and at most 1, not {self.accrual_share!r}."
            )

    def factor(self, u: Real) -> Real:
        return 1 - self.accrual_share * u

    def below(self, ratio: Real) -> Real:
        return jnp.clip(1 + (ratio - 1) / self.accrual_share, 0.0, 1.0)


@dataclass(frozen=True)
class Periodic(Scheme):
    """Interval censoring by inspections at `spacing`, twice that, and so on.

    A failure is known to lie before the first visit, between two, or after the last.

    Args:
        spacing: The time between visits, or a pair, one for each side.
        fraction: In its place, the expected share that outlive the last visit: one, or a pair.
        common: Whether the sides have one spacing. `fraction` is then the mean over them.
        visits: The number of inspections.
    """

    spacing: Sides = None
    _: KW_ONLY
    visits: int = 10
    _public = ("spacing", "visits")
    name, setting, kinds = "periodic", "spacing", frozenset({"right", "left", "interval"})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("visits", self.visits)
        if self.fraction is not None and np.min(self.fraction) == 0:
            raise InputError("Some units outlive any last visit: give a fraction above 0.")

    def below(self, ratio: Real) -> Real:
        return super().below(ratio / self.visits)

    def observe(self, t: Real, scale: Real, u: Real) -> tuple[Real, Real]:
        passed = jnp.clip(jnp.ceil(t / scale) - 1, 0, self.visits)
        lower = jnp.where(passed == 0, -jnp.inf, passed * scale)
        return lower, jnp.where(passed == self.visits, jnp.inf, (passed + 1) * scale)


@dataclass(frozen=True)
class TypeII(Scheme):
    """Each side is watched until so many of its units have failed. The rest are censored then.

    Args:
        events: That number of failures, or a pair, one for each side.
        fraction: In its place, the share that have not failed by then, to the nearest unit or pair.
        common: Whether the whole sample ends at once, when `events` pairs have had a first failure.
    """

    events: int | tuple[int, int] | None = None
    _public = ("events",)
    name, setting = "type_ii", "events"

    def __post_init__(self) -> None:
        given = self.events
        super().__post_init__()
        if given is not None:
            counts = tuple(check_count("events", k) for k in np.array(given, object).ravel())
            object.__setattr__(self, "events", counts if np.ndim(given) else counts[0])

    @property
    def is_solved_for(self) -> bool:
        return False

    def scales(self, n: int) -> np.ndarray:
        """The numbers of failures."""
        if self.fraction is not None:
            return np.maximum(np.round(n * (1 - np.broadcast_to(self.fraction, 2))), 1)
        if super().scales(n).max() > n:
            raise InputError(
                f"{n} pairs cannot have {self.events} events: raise n, or lower events."
            )
        return super().scales(n)

    def room_for_cure(self, scales: np.ndarray, n: int) -> np.ndarray:
        return 1 - scales / n

    def observe(self, t: Real, scale: Real, u: Real) -> tuple[Real, Real]:
        return t, t

    def ended(self, bounds: list[Real], scales: Real, counted: Real) -> list[Real]:
        def end(t: Real, events: Real) -> Real:
            ordered = jnp.sort(jnp.where(counted, t, jnp.inf))
            place = jnp.arange(t.shape[-1])[None] == events - 1
            return jnp.sum(jnp.where(place, ordered, 0.0), axis=-1, keepdims=True)

        times = bounds[::2]
        if self.common:
            ends = [end(jnp.minimum(*times), scales[0])] * 2
        else:
            ends = [end(t, scales[k]) for k, t in enumerate(times)]
        return [b for t, c in zip(times, ends, strict=True) for b in Scheme.observe(self, t, c, 1)]


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        *(Exponential, Uniform, Fixed, Staggered, TypeII),
        *(LeftUniform, DetectionLimit, Periodic),
    )
}


def check_scheme(scheme: object) -> None:
    if scheme is not None and not isinstance(scheme, Scheme):
        raise InputError(
            "censoring must be None or a scheme, such as jb.censoring.Exponential(fraction=0.3), "
            f"not {scheme!r}."
        )
