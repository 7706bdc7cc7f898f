"""From the arguments of a constructor of `Pairs` to its checked fields."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import numpy as jnp
from numpy.typing import ArrayLike

from jaxbiv import checks
from jaxbiv.data import clusters, risks
from jaxbiv.data.covariates import Covariates, CovariateSource
from jaxbiv.data.equal_times import are_equal
from jaxbiv.errors import check_flag
from jaxbiv.parameters import Real
from jaxbiv.reading import totals
from jaxbiv.runtime.tracing import is_traced

#: The kinds of censoring that data may hold. "zero" is an interval that starts at 0, which is left
#: censoring except for a margin on the whole line.
ALL_KINDS = frozenset({"right", "left", "zero", "interval"})
Fields = dict[str, Any]
_BOUNDS = ("lower1", "upper1", "lower2", "upper2")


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
class Options:
    """What every constructor takes besides the times."""

    covariates: CovariateSource | None
    entry1: ArrayLike | None
    entry2: ArrayLike | None
    weights: ArrayLike | None
    signed: bool
    check: bool
    #: None to detect them, and "none" for plain pairs whatever they look like.
    risks: str | None = None
    cluster: ArrayLike | None = None
    exchangeable: bool = False
    #: Whether a reader has searched the rows for totals, before it paired them.
    from_table: bool = False

    def __post_init__(self) -> None:
        check_flag("signed", self.signed)
        check_flag("check", self.check)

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


def _numbers(given: dict[str, ArrayLike], options: Options) -> dict[str, Real]:
    columns = {name: checks.numbers(name, values) for name, values in given.items()}
    checks.same_shape(columns)
    _check_labels(given | options.columns | {"cluster": options.cluster}, options.covariates)
    return columns


def _check_labels(columns: dict[str, Any], covariates: CovariateSource | None) -> None:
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


def _refuse_totals(times: dict[str, Real], options: Options) -> None:
    name, first = next(iter(times.items()))
    if options.check and not options.from_table and first.ndim == 1 and not is_traced(times):
        cure = f"{totals.CURE} If it is an observation, pass check=False."
        checks.refuse(totals.unlabelled(times.values()), name, totals.FAULT, cure)


def timed(
    kind: Literal["right", "left"] | None,
    times: dict[str, ArrayLike],
    flags: dict[str, ArrayLike],
    options: Options,
) -> Fields:
    columns = _numbers(times | flags, options)
    _refuse_totals({name: columns[name] for name in times}, options)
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
    fields = _checked(bounds("t1", "event1"), bounds("t2", "event2"), kinds, options)
    return fields | _ids(times["t1"])


def between(bounds: tuple[ArrayLike, ...], options: Options) -> Fields:
    given = _numbers(dict(zip(_BOUNDS, bounds, strict=True)), options)
    _refuse_totals(given, options)
    first = _Bounds(given["lower1"], given["upper1"], "lower1", "upper1")
    second = _Bounds(given["lower2"], given["upper2"], "lower2", "upper2")
    return _checked(first, second, kinds_of(*given.values()), options) | _ids(bounds[0])


def by_cause(time: ArrayLike, cause: ArrayLike, options: Options) -> Fields:
    t, code = _numbers({"time": time, "cause": cause}, options).values()
    _refuse_totals({"time": t}, options)
    traced = is_traced(t, code)
    if options.check and not traced:
        checks.check_times("time", t, options.signed)
        checks.check_causes("cause", code)
        entry = checks.numbers("entry", 0.0 if options.entry1 is None else options.entry1)
        if not is_traced(entry) and entry.shape in ((), t.shape, t.shape[-1:]):
            checks.check_times("entry", entry, options.signed)
            entry = _moved_onto(t, entry)
            checks.check_entry("entry", entry, t, np.where(code == 0, np.inf, t))
    xp = jnp if traced else np
    # An unchecked cause that is none of the three becomes NaN, which the solver reports.
    unseen = xp.where((code == 0) | (code == 1) | (code == 2), np.inf, np.nan)
    first, second = (_Bounds(t, xp.where(code == k, t, unseen), "time", "time") for k in (1, 2))
    return _checked(first, second, frozenset({"right"}), options) | _ids(time)


def _ids(times: ArrayLike) -> Fields:
    """A Series labels the pairs. A data frame's index labels the replicates."""
    return {"ids": checks.row_ids(times) if getattr(times, "ndim", 0) == 1 else None}


def _moved_onto(times: np.ndarray, entry: np.ndarray) -> np.ndarray:
    """Entry times, with those that differ from `times` by rounding alone set equal to them."""
    parted = are_equal(entry, times) & (entry != times)
    if parted.any():
        entry = np.where(parted, times, entry)
        entry.flags.writeable = False
    return entry


def _checked(first: _Bounds, second: _Bounds, kinds: frozenset[str], options: Options) -> Fields:
    bounds: tuple[Real, ...] = (first.lower, first.upper, second.lower, second.upper)
    shape = tuple(first.lower.shape)
    kind = None if options.risks == "none" else options.risks
    extras = {}
    for name, given in options.columns.items():
        values = checks.numbers(name, given)
        if values.shape not in ((), shape[-1:]):
            checks.same_shape({first.lower_name: first.lower, name: values})
        xp = jnp if is_traced(values) else np
        extras[name] = xp.broadcast_to(values, shape)
    if options.check and not is_traced(bounds, extras):
        if "entry1" in extras:
            extras["entry1"] = _moved_onto(extras["entry2"], extras["entry1"])
        if kind:
            bounds = risks.matched(bounds)
            first = first._replace(lower=bounds[0], upper=bounds[1])
        for side, entry in ((first, "entry1"), (second, "entry2")):
            lower, upper = side.lower, side.upper
            checks.check_bounds(side.lower_name, side.upper_name, lower, upper, options.signed)
            if entry in extras:
                checks.check_times(entry, extras[entry], options.signed)
                extras[entry] = _moved_onto(lower, extras[entry])
                checks.check_entry(entry, extras[entry], lower, upper)
        if "weights" in extras:
            checks.check_weights(extras["weights"])
        names = (first.lower_name, second.lower_name)
        if kind:
            risks.check(kind, bounds, names, extras)
        elif kinds == {"right"} and options.risks is None:
            kind = risks.detected(bounds, names, extras, options.exchangeable)
        bounds = risks.matched(bounds) if kind else bounds
    for values in bounds:
        if isinstance(values, np.ndarray):
            values.flags.writeable = False
    covariates = None if options.covariates is None else Covariates.of(options.covariates, shape)
    named = dict(zip(_BOUNDS, bounds, strict=True))
    if options.cluster is not None:
        extras["cluster"], extras["cluster_names"] = clusters.coded(options.cluster, shape)
    extras["exchangeable"] = options.exchangeable
    return named | extras | {"covariates": covariates, "kinds": kinds, "risks": kind}
