"""`Pairs`: two times per unit, each known to lie in an interval."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import jax
import numpy as np
from jax import numpy as jnp
from numpy.typing import ArrayLike

from jaxbiv import checks
from jaxbiv.data.covariates import Covariates, CovariateSource, Side
from jaxbiv.data.frames import wide_frame
from jaxbiv.errors import InputError
from jaxbiv.parameters import Real
from jaxbiv.reading.columns import Frame
from jaxbiv.reading.record import PairColumns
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

    lower1: Real
    upper1: Real
    lower2: Real
    upper2: Real
    covariates: Covariates | None = None
    #: The entries are None without truncation, and the weights where every pair counts once.
    entry1: Real = None
    entry2: Real = None
    weights: Real = None
    kinds: frozenset[str] = field(default=ALL_KINDS, metadata={"static": True})

    @classmethod
    def complete(
        cls,
        t1: ArrayLike,
        t2: ArrayLike,
        covariates: CovariateSource | None = None,
        *,
        entry1: ArrayLike | None = None,
        entry2: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        signed: bool = False,
        check: bool = True,
    ) -> "Pairs":
        """Both times observed."""
        options = _Options(covariates, entry1, entry2, weights, signed, check)
        return _timed(None, {"t1": t1, "t2": t2}, {}, options)

    @classmethod
    def right_censored(
        cls,
        t1: ArrayLike,
        event1: ArrayLike,
        t2: ArrayLike,
        event2: ArrayLike,
        covariates: CovariateSource | None = None,
        entry1: ArrayLike | None = None,
        entry2: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        signed: bool = False,
        check: bool = True,
    ) -> "Pairs":
        """An event flag of 1 means observed, and 0 that the unit outlived its time."""
        options = _Options(covariates, entry1, entry2, weights, signed, check)
        return _timed("right", {"t1": t1, "t2": t2}, {"event1": event1, "event2": event2}, options)

    @classmethod
    def left_censored(
        cls,
        t1: ArrayLike,
        event1: ArrayLike,
        t2: ArrayLike,
        event2: ArrayLike,
        covariates: CovariateSource | None = None,
        *,
        entry1: ArrayLike | None = None,
        entry2: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        signed: bool = False,
        check: bool = True,
    ) -> "Pairs":
        """An event flag of 1 means observed, and 0 that the unit had failed by its time."""
        options = _Options(covariates, entry1, entry2, weights, signed, check)
        return _timed("left", {"t1": t1, "t2": t2}, {"event1": event1, "event2": event2}, options)

    @classmethod
    def intervals(
        cls,
        lower1: ArrayLike,
        upper1: ArrayLike,
        lower2: ArrayLike,
        upper2: ArrayLike,
        covariates: CovariateSource | None = None,
        *,
        entry1: ArrayLike | None = None,
        entry2: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        signed: object = False,
        check: bool = True,
    ) -> "Pairs":
        """The general form, with any mix of exact, right-, left- and interval-censored times."""
        options = _Options(covariates, entry1, entry2, weights, bool(signed), check)
        given = {"lower1": lower1, "upper1": upper1, "lower2": lower2, "upper2": upper2}
        bounds = _numbers(given, options)
        first = _Bounds(bounds["lower1"], bounds["upper1"], "lower1", "upper1")
        second = _Bounds(bounds["lower2"], bounds["upper2"], "lower2", "upper2")
        return _checked(first, second, kinds_of(*bounds.values()), options)

    @classmethod
    def from_long(
        cls,
        frame: Frame,
        id: str = "id",
        member: str | None = None,
        time: str | None = "time",
        event: str | None = "status",
        *,
        decimal: str | None = None,
        **options: object,
    ) -> "Pairs":
        """From a table with one row per member. Its other columns become covariates.

        The sides are the two values of `member` in sorted order, or without it the order of the
        rows. Options are `lower` and `upper` for intervals, `entry`, `weights`, and the others of
        `read_pairs`.
        """
        # These import pandas, which the other constructors do without.
        from jaxbiv.reading.roles import Options
        from jaxbiv.reading.tables import read_frame

        if "lower" in options:
            time = event = None
        roles = {"id": id, "member": member, "time": time, "event": event}
        columns = read_frame(frame, Options.of(roles | options), guess=False, decimal=decimal)
        return pairs_from_columns(columns)

    @property
    def bounds(self) -> tuple[Real, Real, Real, Real]:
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
        if side_index(side) == 0:
            return np.asarray(self.lower1), np.asarray(self.upper1)
        return np.asarray(self.lower2), np.asarray(self.upper2)

    def replicate(self, index: ArrayLike | slice) -> "Pairs":
        """One replicate of a batch, or a slice of them."""
        if len(self.shape) != 2:
            raise InputError("These data have no replicate axis.")
        return self._rearranged(lambda a: a[index] if a.ndim == 2 else a)

    def take(self, rows: ArrayLike) -> "Pairs":
        """The pairs at these positions. Positions of shape (replicates, pairs) give a batch."""
        positions = np.asarray(rows)

        def pick(values: Side) -> Side:
            if values.ndim == positions.ndim == 1:
                return values[positions]
            return np.asarray(values)[..., positions]

        return self._rearranged(pick)

    def _rearranged(self, pick: Callable[[Side], Side]) -> "Pairs":
        covariates = None if self.covariates is None else self.covariates.rearranged(pick)
        return replace(jax.tree.map(pick, self.times_only), covariates=covariates)

    def with_weights(self, weights: Real | None) -> "Pairs":
        return replace(self, weights=weights)

    def same_times(self, other: "Pairs") -> bool:
        mine, theirs = (jax.tree.leaves(pairs.times_only) for pairs in (self, other))
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def patterns(self) -> dict[tuple[str, str], int]:
        """How many pairs show each combination of exact, right, left and interval."""
        codes = 4 * pattern_codes(*self.side(1)) + pattern_codes(*self.side(2))
        found, counts = np.unique(codes, return_counts=True)
        return {
            (PATTERNS[code // 4], PATTERNS[code % 4]): count
            for code, count in zip(found.tolist(), counts.tolist(), strict=True)
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row per pair, in a form that `read_pairs` reads back."""
        finite = np.isfinite([self.lower1, self.lower2]).all()
        timed = finite and kinds_of(*self.bounds) <= {"right"}
        columns: dict[str, np.ndarray] = {}
        for side in (1, 2):
            lower, upper = self.side(side)
            if timed:
                columns |= {f"t{side}": lower, f"event{side}": (lower == upper).astype(int)}
            else:
                columns |= {f"lower{side}": lower, f"upper{side}": upper}
        optional = {"entry1": self.entry1, "entry2": self.entry2, "weights": self.weights}
        columns |= {name: values for name, values in optional.items() if values is not None}
        return wide_frame(columns, self.covariates, self.shape)

    def __repr__(self) -> str:
        covariates = f", covariates={list(self.covariates)}" if self.covariates else ""
        return f"Pairs(shape={self.shape}, censoring={sorted(self.kinds)}{covariates})"


def pairs_from_columns(columns: PairColumns) -> Pairs:
    """The pairs of a table that has been read. Errors give the table's own names and lines."""
    first, second = columns.first, columns.second
    try:
        pairs = Pairs.intervals(
            first.lower,
            first.upper,
            second.lower,
            second.upper,
            columns.covariates or None,
            entry1=first.entry,
            entry2=second.entry,
            weights=columns.weights,
            signed=columns.signed,
        )
    except checks.RowError as error:
        raise columns.restated(error) from None
    if columns.flagged is None:
        return pairs
    # Flagged data have one form whether or not any time happens to be censored.
    return replace(pairs, kinds=pairs.kinds | {columns.flagged})


def side_index(side: int) -> int:
    if side not in (1, 2):
        raise InputError(f"side must be 1 or 2, not {side!r}.")
    return side - 1


def check_pairs(data: object, batch: bool | None = None) -> None:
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


def kinds_of(lower1: Real, upper1: Real, lower2: Real, upper2: Real) -> frozenset[str]:
    if is_traced(lower1, upper1, lower2, upper2):
        return ALL_KINDS
    kinds = set()
    for lower, upper in ((lower1, upper1), (lower2, upper2)):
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


@dataclass(frozen=True)
class _Options:
    """What every constructor takes besides the times."""

    covariates: CovariateSource | None
    entry1: ArrayLike | None
    entry2: ArrayLike | None
    weights: ArrayLike | None
    signed: bool
    check: bool

    @property
    def columns(self) -> dict[str, ArrayLike]:
        """The entries and weights that apply. Beside one entry time, the other is 0."""
        columns: dict[str, ArrayLike] = {}
        if self.entry1 is not None or self.entry2 is not None:
            columns["entry1"] = 0.0 if self.entry1 is None else self.entry1
            columns["entry2"] = 0.0 if self.entry2 is None else self.entry2
        if self.weights is not None:
            columns["weights"] = self.weights
        return columns


class _Bounds(NamedTuple):
    """One side's bounds, and the arguments that an error should blame for them."""

    lower: Real
    upper: Real
    lower_name: str
    upper_name: str


def _numbers(given: dict[str, ArrayLike], options: _Options) -> dict[str, Real]:
    columns = {name: checks.numbers(name, values) for name, values in given.items()}
    checks.same_shape(columns)
    _check_labels(given | options.columns, options.covariates)
    return columns


def _check_labels(columns: dict[str, ArrayLike], covariates: CovariateSource | None) -> None:
    """In a batch that is given as a frame, the index labels replicates and the columns pairs."""
    by_replicate: dict[str, object] = {}
    by_pair: dict[str, object] = {}
    for name, values in columns.items():
        if hasattr(values, "columns") and hasattr(values, "T"):
            by_replicate[name], by_pair[f"{name}.T"] = values, values.T
        else:
            by_pair[name] = values
    checks.check_aligned(by_replicate)
    checks.check_aligned(by_pair | {"covariates": covariates})


def _timed(
    kind: Literal["right", "left"] | None,
    times: dict[str, ArrayLike],
    flags: dict[str, ArrayLike],
    options: _Options,
) -> Pairs:
    columns = _numbers(times | flags, options)
    traced = is_traced(columns)
    if options.check and not traced:
        for name in times:
            checks.check_times(name, columns[name], options.signed)
        for name in flags:
            checks.check_flags(name, columns[name])
    xp = jnp if traced else np
    open_end = -np.inf if kind == "left" else np.inf

    def bounds(time: str, event: str) -> _Bounds:
        t, flag = columns[time], columns.get(event, 1.0)
        # An unchecked flag that is neither 0 nor 1 becomes NaN, which the solver reports.
        end = xp.where(flag == 1, t, xp.where(flag == 0, open_end, np.nan))
        return _Bounds(end, t, time, time) if kind == "left" else _Bounds(t, end, time, time)

    kinds = frozenset([kind] if kind else [])
    return _checked(bounds("t1", "event1"), bounds("t2", "event2"), kinds, options)


def _checked(first: _Bounds, second: _Bounds, kinds: frozenset[str], options: _Options) -> Pairs:
    bounds = (first.lower, first.upper, second.lower, second.upper)
    shape = tuple(first.lower.shape)
    extras = {}
    for name, given in options.columns.items():
        values = checks.numbers(name, given)
        if values.shape not in ((), shape[-1:]):
            checks.same_shape({first.lower_name: first.lower, name: values})
        xp = jnp if is_traced(values) else np
        extras[name] = xp.broadcast_to(values, shape)
    if options.check and not is_traced(bounds, extras):
        for side, entry in ((first, "entry1"), (second, "entry2")):
            lower, upper = side.lower, side.upper
            checks.check_bounds(side.lower_name, side.upper_name, lower, upper, options.signed)
            if entry in extras:
                checks.check_times(entry, extras[entry], options.signed)
                checks.check_entry(entry, extras[entry], lower, upper)
        if "weights" in extras:
            checks.check_weights(extras["weights"])
    for values in bounds:
        if isinstance(values, np.ndarray):
            values.flags.writeable = False
    covariates = None if options.covariates is None else Covariates.of(options.covariates, shape)
    return Pairs(*bounds, covariates, kinds=kinds, **extras)
