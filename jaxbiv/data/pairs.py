"""`Pairs`: two times per unit, each known to lie in an interval."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv import checks
from jaxbiv.data.covariates import Covariates
from jaxbiv.errors import InputError
from jaxbiv.runtime.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd

PATTERNS = ("exact", "right", "left", "interval")
#: The kinds of censoring that data may hold. "zero" is an interval that starts at 0, which is left
#: censoring except for a margin on the whole line.
ALL_KINDS = frozenset({"right", "left", "zero", "interval"})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Pairs:
    """An immutable pytree of paired observations. Build one with a class method.

    A time is exact (t, t), right-censored (t, inf), left-censored (-inf, t) or in (lower, upper].
    Arrays have shape (pairs,) or (replicates, pairs). Every constructor also takes:

    - `covariates`: a data frame or a dict of columns. A tuple of two columns, or of two frames,
      gives each side its own values.
    - `entry1`, `entry2`: left truncation. The pair is in the data because both outlived these.
    - `weights`: how many times each pair counts.
    - `signed=True`: allow times <= 0, for a margin on the whole line.
    - `check=False`: skip the checks of values, as under `jit`. Bad data then fit with a status.
    """

    lower1: Any
    upper1: Any
    lower2: Any
    upper2: Any
    covariates: Covariates | None = None
    entry1: Any = None
    entry2: Any = None
    weights: Any = None
    kinds: frozenset[str] = field(default=ALL_KINDS, metadata={"static": True})

    @classmethod
    def complete(cls, t1: Any, t2: Any, covariates: Any = None, **options: Any) -> "Pairs":
        """Both times observed."""
        return _timed(None, {"t1": t1, "t2": t2}, {}, covariates, **options)

    @classmethod
    def right_censored(
        cls,
        t1: Any,
        event1: Any,
        t2: Any,
        event2: Any,
        covariates: Any = None,
        entry1: Any = None,
        entry2: Any = None,
        **options: Any,
    ) -> "Pairs":
        """An event flag of 1 means observed, and 0 that the unit outlived its time."""
        times, flags = {"t1": t1, "t2": t2}, {"event1": event1, "event2": event2}
        return _timed("right", times, flags, covariates, entry1=entry1, entry2=entry2, **options)

    @classmethod
    def left_censored(
        cls, t1: Any, event1: Any, t2: Any, event2: Any, covariates: Any = None, **options: Any
    ) -> "Pairs":
        """An event flag of 1 means observed, and 0 that the unit had failed by its time."""
        times, flags = {"t1": t1, "t2": t2}, {"event1": event1, "event2": event2}
        return _timed("left", times, flags, covariates, **options)

    @classmethod
    def intervals(
        cls,
        lower1: Any,
        upper1: Any,
        lower2: Any,
        upper2: Any,
        covariates: Any = None,
        **options: Any,
    ) -> "Pairs":
        """The general form, with any mix of exact, right-, left- and interval-censored times."""
        given = {"lower1": lower1, "upper1": upper1, "lower2": lower2, "upper2": upper2}
        bounds = {name: checks.numbers(name, values) for name, values in given.items()}
        checks.same_shape(bounds)
        values = list(bounds.values())
        return _checked(values, list(bounds), kinds_of(*values), covariates, **options)

    @classmethod
    def from_long(
        cls,
        frame: Any,
        id: str = "id",
        member: str | None = None,
        time: str | None = "time",
        event: str | None = "status",
        **options: Any,
    ) -> "Pairs":
        """From a table with one row per member. Its other columns become covariates.

        The sides are the two values of `member` in sorted order, or without it the order of the
        rows. Options are `lower` and `upper` for intervals, `entry`, `weights`, and the others of
        `read_pairs`.
        """
        from jaxbiv.reading.tables import pairs_from_frame

        if "lower" in options:
            time = event = None
        roles = {"id": id, "member": member, "time": time, "event": event}
        return pairs_from_frame(frame, **roles, guess=False, **options)

    @property
    def bounds(self) -> tuple[Any, Any, Any, Any]:
        return self.lower1, self.upper1, self.lower2, self.upper2

    @property
    def times_only(self) -> "Pairs":
        """These pairs without covariates, which compiled code takes as a design matrix."""
        return replace(self, covariates=None)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.shape(self.lower1))

    @property
    def n(self) -> int:
        """The number of pairs in each replicate."""
        return self.shape[-1]

    def side(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of side 1 or 2."""
        k = side_index(side)
        return np.asarray(self.bounds[2 * k]), np.asarray(self.bounds[2 * k + 1])

    def replicate(self, index: Any) -> "Pairs":
        """One replicate of a batch, or a slice of them."""
        if len(self.shape) != 2:
            raise InputError("These data have no replicate axis.")
        return self._map(lambda a: a[index] if a.ndim == 2 else a)

    def take(self, rows: Any) -> "Pairs":
        """The pairs at these positions. Positions of shape (replicates, pairs) give a batch."""
        rows = np.asarray(rows)
        return self._map(
            lambda a: a[rows] if a.ndim == rows.ndim == 1 else np.asarray(a)[..., rows]
        )

    def _map(self, change: Any) -> "Pairs":
        changed = jax.tree.map(change, self.times_only)
        return replace(changed, covariates=self.covariates and self.covariates.map(change))

    def with_weights(self, weights: Any) -> "Pairs":
        return replace(self, weights=weights)

    def same_times(self, other: "Pairs") -> bool:
        mine, theirs = (jax.tree.leaves(pairs.times_only) for pairs in (self, other))
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def patterns(self) -> dict[tuple[str, str], int]:
        """How many pairs show each combination of exact, right, left and interval."""
        codes = 4 * pattern_codes(*self.side(1)) + pattern_codes(*self.side(2))
        counts = enumerate(np.bincount(codes.ravel()).tolist())
        return {(PATTERNS[c // 4], PATTERNS[c % 4]): k for c, k in counts if k}

    def to_frame(self) -> "pd.DataFrame":
        """One row per pair, in a form that `read_pairs` reads back."""
        from jaxbiv.reading.tables import frame_from_pairs

        return frame_from_pairs(self)

    def __repr__(self) -> str:
        covariates = f", covariates={list(self.covariates)}" if self.covariates else ""
        return f"Pairs(shape={self.shape}, censoring={sorted(self.kinds)}{covariates})"


def side_index(side: int) -> int:
    if side not in (1, 2):
        raise InputError(f"side must be 1 or 2, not {side!r}.")
    return side - 1


def check_pairs(data: Any, batch: bool | None = None) -> None:
    """Refuse what is not `Pairs`, or has a replicate axis where `batch` says otherwise."""
    if not isinstance(data, Pairs):
        raise InputError(
            f"Expected Pairs, not {type(data).__name__}. Build them with jb.read_pairs(frame), "
            "jb.Pairs.right_censored(...) or jb.Pairs.from_long(...)."
        )
    if batch is False and len(data.shape) != 1:
        raise InputError("These data hold many replicates: use fit_batch, or data.replicate(i).")
    if batch and len(data.shape) != 2:
        raise InputError("These data hold one sample, with no replicate axis: use fit.")


def pattern_codes(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Each observation's position in `PATTERNS`."""
    left = (lower == 0) | (lower == -np.inf)
    return np.select([lower == upper, upper == np.inf, left], [0, 1, 2], 3)


def kinds_of(*bounds: Any) -> frozenset[str]:
    if is_traced(bounds):
        return ALL_KINDS
    kinds = set()
    for lower, upper in (bounds[:2], bounds[2:]):
        lower, upper = np.broadcast_arrays(np.asarray(lower), np.asarray(upper))
        closed = (lower != upper) & (upper < np.inf)
        found = {
            "right": (upper == np.inf) & (lower > -np.inf),
            "left": closed & (lower == -np.inf),
            "zero": closed & (lower == 0),
            "interval": closed & (lower != 0) & (lower > -np.inf),
        }
        kinds |= {kind for kind, rows in found.items() if rows.any()}
    return frozenset(kinds)


def _timed(
    kind: Literal["right", "left"] | None,
    times: dict[str, Any],
    flags: dict[str, Any],
    covariates: Any,
    **options: Any,
) -> Pairs:
    columns = {name: checks.numbers(name, values) for name, values in (times | flags).items()}
    checks.same_shape(columns)
    traced = is_traced(columns)
    if options.get("check", True) and not traced:
        for name in times:
            checks.check_times(name, columns[name], options.get("signed", False))
        for name in flags:
            checks.check_flags(name, columns[name])
    xp = jnp if traced else np
    bounds = []
    for side in "12":
        t, flag = columns[f"t{side}"], columns.get(f"event{side}", 1.0)
        # An unchecked flag that is neither 0 nor 1 becomes NaN, which the solver reports.
        end = xp.where(flag == 1, t, xp.where(flag == 0, xp.inf * (-1) ** (kind == "left"), xp.nan))
        bounds += [end, t] if kind == "left" else [t, end]
    kinds = frozenset([kind] if kind else [])
    return _checked(bounds, ["t1", "t1", "t2", "t2"], kinds, covariates, **options)


def _checked(
    bounds: list[Any],
    names: list[str],
    kinds: frozenset[str],
    covariates: Any,
    *,
    entry1: Any = None,
    entry2: Any = None,
    weights: Any = None,
    signed: bool = False,
    check: bool = True,
) -> Pairs:
    shape = tuple(bounds[0].shape)
    if entry1 is not None or entry2 is not None:
        entry1, entry2 = (0.0 if entry is None else entry for entry in (entry1, entry2))
    extras = {}
    for name, given in {"entry1": entry1, "entry2": entry2, "weights": weights}.items():
        if given is not None:
            values = checks.numbers(name, given)
            if values.shape not in ((), shape[-1:]):
                checks.same_shape({names[0]: bounds[0], name: values})
            extras[name] = (jnp if is_traced(values) else np).broadcast_to(values, shape)
    if check and not is_traced(bounds, extras):
        for k in (0, 2):
            checks.check_bounds((names[k], names[k + 1]), bounds[k], bounds[k + 1], signed)
            if (name := f"entry{k // 2 + 1}") in extras:
                checks.check_times(name, extras[name], signed)
                checks.check_entry(name, extras[name], bounds[k], bounds[k + 1])
        if "weights" in extras:
            checks.check_weights(extras["weights"])
    for values in bounds:
        if isinstance(values, np.ndarray):
            values.flags.writeable = False
    table = None if covariates is None else Covariates.of(covariates, shape)
    return Pairs(bounds[0], bounds[1], bounds[2], bounds[3], table, kinds=kinds, **extras)
