"""What a formula learns from rows with frequency weights: the same as from repeated rows.

No row is repeated, so a weight may be of any size. The formulas hold for fractional weights too.
"""

import inspect
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class NoRule(Exception):
    """There is no weighted form of this call here."""


class Tally(NamedTuple):
    """Distinct values in order, so that nothing depends on the order of the rows."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Tally":
        distinct, codes = np.unique(values[weights > 0], return_inverse=True)
        counts = np.bincount(codes, weights[weights > 0])
        # Shares that add up to 1 are no count of rows, and would put every quantile in one place.
        return cls(distinct, counts * max(len(distinct) / counts.sum(), 1.0))

    @property
    def total(self) -> float:
        return self.counts.sum()

    def mean(self) -> float:
        return np.sum(self.values * self.counts) / self.total

    def spread(self, centre: ArrayLike, ddof: float) -> float:
        return np.sqrt(np.sum(self.counts * (self.values - centre) ** 2) / (self.total - ddof))

    def std(self, *, ddof: float = 0) -> float:
        return self.spread(self.mean(), ddof)

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """The mean of the sorted values from place q (n - 1) to the next, as NumPy takes it."""
        shares = np.asarray(q, float)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise ValueError("quantiles must lie between 0 and 1")
        ends = np.cumsum(self.counts)

        def one(start: float) -> float:
            first = min(bisect_right(ends, start), len(ends) - 1)
            last = min(max(bisect_left(ends, start + 1), first), len(ends) - 1)
            steps = np.diff(self.values[first : last + 1])
            return self.values[first] + np.sum(steps * (start + 1 - ends[first:last]))

        return np.vectorize(one, [float])(shares * (ends[-1] - 1))[()]

    def median(self) -> np.ndarray:
        return self.quantile(0.5)


#: The summaries that weights can change.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "np.mean": Tally.mean,
    "np.std": Tally.std,
    "np.median": Tally.median,
    "np.quantile": Tally.quantile,
}


def _numbers(column: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column and its rows' weights. A part, such as age[old], knows its rows by its index."""
    values = np.asarray(column)
    if values.dtype.kind not in "biuf" or values.ndim != 1 or np.isnan(values).any():
        raise NoRule
    if hasattr(column, "iloc") and column.index.isin(range(len(weights))).all():
        weights = weights[column.index]
    if len(values) != len(weights) or not weights.any():
        raise NoRule
    return values.astype(float), weights


def summary(
    name: str, args: tuple[Any, ...], keywords: Mapping[str, Any], weights: np.ndarray
) -> Any:
    try:
        inspect.signature(SUMMARIES[name]).bind(*args, **keywords)
    except TypeError:
        raise NoRule from None
    return SUMMARIES[name](Tally.of(*_numbers(args[0], weights)), *args[1:], **keywords)


def reweigh(
    name: str,
    transform: Callable[..., Any],
    given: dict[str, Any],
    state: dict[str, Any],
    weights: np.ndarray,
) -> None:
    """Correct the `state` that one of formulaic's transforms has learned without the weights.

    `given` holds all its arguments by name, and the column is the first.
    """
    x, weights = _numbers(next(iter(given.values())), weights)
    if name in ("center", "scale", "standardize"):
        _scaling(Tally.of(x, weights), given, state)
    elif name == "poly" and state:
        _polynomials(Tally.of(x, weights), state)
    elif name == "bs" and given["df"]:
        _knots(x, weights, given, state)
    elif isinstance(given.get("constraints"), str):
        # Cubic splines place their knots among the distinct values, so only their centring changes.
        beyond = "clip" if given["extrapolation"] == "clip" else "extend"
        free = transform(x, extrapolation=beyond, _state=state | {"constraints": None})
        means = [np.average(column, weights=weights) for column in free.values()]
        state["constraints"] = np.array([means])


def _scaling(tally: Tally, given: Mapping[str, Any], state: dict[str, Any]) -> None:
    if given.get("center", True) is True:
        state["center"] = tally.mean()
    if given.get("scale", given.get("rescale")) is True:
        centre = 0.0 if state["center"] is None else state["center"]
        state["scale"] = tally.spread(centre, state["ddof"])


def _polynomials(tally: Tally, state: dict[str, Any]) -> None:
    """The three-term recurrence of orthogonal polynomials."""
    x, alpha, norms = tally.values, state["alpha"], state["norms2"]
    before, current = np.zeros_like(x), np.ones_like(x)
    for k in range(len(norms)):
        norms[k] = np.sum(tally.counts * current**2)
        if k in alpha:
            alpha[k] = np.sum(tally.counts * x * current**2) / norms[k]
            beta = norms[k] / norms[k - 1] if k else 0.0
            before, current = current, (x - alpha[k]) * current - beta * before


def _knots(
    x: np.ndarray, weights: np.ndarray, given: Mapping[str, Any], state: dict[str, Any]
) -> None:
    if given["extrapolation"] != "extend":
        weights = weights * ((x >= state["lower_bound"]) & (x <= state["upper_bound"]))
    inner = slice(given["degree"] + 1, -given["degree"] - 1)
    shares = np.linspace(0, 1, len(state["knots"][inner]) + 2)[1:-1]
    state["knots"][inner] = Tally.of(x, weights).quantile(shares).tolist()
