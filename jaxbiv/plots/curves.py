"""The curves that plots of a fit are made of: fitted ones, and nonparametric ones to match."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from jaxbiv.data.observation import Feature, direction, has
from jaxbiv.data.pairs import Pairs
from jaxbiv.data.risks import CENSORED_SIDES, FirstEvents
from jaxbiv.diagnostics import incidence, nonparametric
from jaxbiv.errors import InputError
from jaxbiv.inference.quantities import check_one_clock
from jaxbiv.models.binding import AtCovariates, Coded, bind
from jaxbiv.models.predictors import SIDES, Matrices
from jaxbiv.parameters import Params, Real
from jaxbiv.results.cox import CoxFit
from jaxbiv.results.estimates import Estimates

if TYPE_CHECKING:
    import pandas as pd

    from jaxbiv.bayes.results import Posterior
    from jaxbiv.results.fits import Fit

Fitted: TypeAlias = "Fit | Posterior | CoxFit"
# Curves of a regression are averaged over at most this many distinct rows of covariates, or over
# the smaller number where each point is an integral.
_ROWS, _ROWS_OF_INTEGRALS = 1000, 100
_ONE_PAIR = "Give covariates for one pair only, and call this again for each other."


def weights_of(data: Pairs) -> np.ndarray:
    return np.ones(data.n) if data.weights is None else np.asarray(data.weights)


def span(data: Pairs, *sides: int) -> tuple[float, float]:
    counted, sides = weights_of(data) > 0, (1, 2) if data.exchangeable else sides
    times = np.concatenate([bound[counted] for side in sides for bound in data.side(side)])
    times = times[np.isfinite(times)]
    return min(times.min(), 0.0), times.max()


def grid(data: Pairs, *sides: int, points: int = 120) -> np.ndarray:
    low, high = span(data, *sides)
    return low + (high - low) * np.linspace(0.003, 1, points) ** 1.3


def require_converged(fit: Fitted) -> None:
    if not hasattr(fit, "converged"):
        raise InputError(f"This draws a fit or a posterior, and not {type(fit).__name__}.")
    if np.ndim(fit.converged):
        raise InputError("This draws one sample, not a batch: fit data.replicate(i).")
    if not fit.converged:
        raise InputError(f"There is nothing to draw. {fit.status.message}")


def of_one_pair(fit: Fitted, covariates: AtCovariates) -> Coded:
    """The covariates as the fit's formulas code them."""
    matrices = bind(fit.model, covariates)[1]
    if any(np.size(a) != np.shape(a)[-1] for a in matrices.values()):
        raise InputError(_ONE_PAIR)
    return Coded({target: np.reshape(a, (1, -1)) for target, a in matrices.items()})


def point(fit: Fitted) -> Params:
    if isinstance(fit, Estimates):
        return fit.params
    from jaxbiv.bayes.centre import centre

    return centre(fit.record, fit.record.thinned(1000))


def _members(fit: Fitted, side: int | None) -> tuple[Matrices, np.ndarray]:
    """The covariates and weights of those whom a side's curve, or else the pair's, describes."""
    data, model, matrices = fit.data, fit.model, fit.record.matrices
    if side is None:
        return matrices, weights_of(data)
    seen = weights_of(data) * ~data.unseen
    if not data.exchangeable:
        return matrices, seen[side - 1]
    # Members come in no order, so each pair stands once more with its sides swapped.
    first, second = ((SIDES[k], *model.side_names(k).values()) for k in (0, 1))
    partner = dict(zip(first + second, second + first, strict=True))
    both = {t: np.concatenate([a, matrices[partner.get(t, t)]]) for t, a in matrices.items()}
    return both, np.concatenate([seen[side - 1], seen[2 - side]])


def _typical(matrices: Matrices, weights: np.ndarray, most: int) -> tuple[Coded, np.ndarray]:
    """Distinct rows of covariates, and the weights with which they stand for all."""
    if not matrices:
        return Coded({}), np.ones(1)
    counted = np.flatnonzero(weights)
    columns = np.hstack(list(matrices.values()))[counted]
    _, first, which = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(which.ravel(), weights[counted])
    if len(first) > most:
        # The rows are sorted, so even steps through their weight are a stratified sample.
        steps = (np.arange(most) + 0.5) / most * weights.sum()
        first, weights = first[np.searchsorted(np.cumsum(weights), steps)], np.ones(most)
    return Coded({target: a[counted[first]] for target, a in matrices.items()}), weights


class Curve(NamedTuple):
    """A quantity of `predict`, as a function of time."""

    quantity: str
    side: int | None = None

    def table(self, fit: Fitted, t: Real, **options: Any) -> "pd.DataFrame":
        if not hasattr(fit, "predict"):
            raise InputError("These estimates give no curve with a band. Fit the model by jb.fit.")
        side: dict[str, Any] = {"side": self.side} if self.side else {}
        table = fit.predict(self.quantity, t=t, **side, **options)
        if len(table) != np.size(t):
            raise InputError(_ONE_PAIR)
        return table

    def mean(self, fit: Fitted, t: np.ndarray) -> np.ndarray:
        """Averaged over the covariates in the data."""
        check_one_clock(self.quantity, fit.data)
        integral, model, p = self.quantity == "incidence", fit.model, point(fit)
        members = _members(fit, None if integral else self.side)
        coded, weights = _typical(*members, _ROWS_OF_INTEGRALS if integral else _ROWS)
        if self.side and self.quantity == "survival" and isinstance(fit, CoxFit):
            values = fit.baselines.survival(self.side - 1, t, coded.matrices)
        elif self.side is None:
            values = model.sf(p, t[:, None], t[:, None], coded)
        elif integral:
            values = model.incidence(p, self.side, t[:, None], coded)
        else:
            values = model.marginal(p, self.side, coded).sf(t[:, None])
        return np.average(np.asarray(values), axis=1, weights=weights)

    def draw(
        self, ax: Axes, fit: Fitted, t: np.ndarray, colour: str, label: str, **options: Any
    ) -> "pd.DataFrame":
        """With its band."""
        table = self.table(fit, t, **options)
        ax.fill_between(t, table["lower"], table["upper"], color=colour, alpha=0.16, linewidth=0)
        ax.plot(t, table["estimate"], color=colour, label=label)
        return table


EVENT_FREE = Curve("event_free_survival")
INCIDENCES = [Curve("incidence", 1), Curve("incidence", 2)]


def survivals(data: Pairs) -> list[Curve]:
    """Those that the data show. Of a side that its partner censors, they show no margin."""
    if data.exchangeable:
        return [Curve("survival", 1)]
    hidden = CENSORED_SIDES[data.risks]
    own = [Curve("survival", side) for side in (1, 2) if side not in hidden]
    return [EVENT_FREE, *own] if hidden else own


class Empirical(NamedTuple):
    name: str
    times: np.ndarray
    #: After each time, the estimate and its two limits.
    values: np.ndarray
    #: The time at which it starts, and its value then. That is NaN where it is not known.
    start: tuple[float, float]

    def draw(self, ax: Axes, end: float, colour: str, label: str) -> None:
        values = np.r_[np.full((1, 3), self.start[1]), self.values]
        times, values = np.r_[self.start[0], self.times, end], np.r_[values, values[-1:]]
        step = partial(ax.step, times, where="post", color=colour)
        step(values[:, 0], linewidth=0.9, linestyle="--", label=label)
        step(values[:, 1:], linewidth=0.6, linestyle=":")


def _from_entry(
    fit: Fitted, curve: Curve, found: Empirical, entries: np.ndarray, at_risk: Curve
) -> Empirical:
    """The data say nothing of the time before the first entry, so the fit supplies that part."""
    if fit.model.acting and has(fit.data, Feature.ENTRY):
        raise InputError(
            "Entry times select pairs by their covariates too, so a regression's mean curve cannot "
            f"be compared with the {found.name} estimate. Fit and plot each group by itself."
        )
    entry = entries[np.resize(weights_of(fit.data) > 0, len(entries))].min()
    if entry == -np.inf:
        return found
    before, share = (own.table(fit, entry)["estimate"].iloc[0] for own in (curve, at_risk))
    values = before + share * (found.values - found.start[1])
    return Empirical(f"{found.name} from first entry", found.times, values, (entry, before))


def _of_first_events(fit: Fitted, data: Pairs, curve: Curve, level: float) -> Empirical:
    cause = None
    if curve.side:
        failed = FirstEvents.of(data.bounds).failed
        # Where the law gives ties a chance they are neither side's. Otherwise they are rounding.
        cause = failed[0] if curve.side == 1 else ~failed[0]
        if fit.model.law.on_line(np.zeros(()), np.zeros(())):
            cause = cause & ~failed[2 - curve.side]
    table, low = incidence.of_cause(data, cause, level), span(data, 1, 2)[0]
    times, values = table["time"].to_numpy(), table[["incidence", "lower", "upper"]].to_numpy()
    found = Empirical("Aalen-Johansen", times, values, (low, 0.0))
    if cause is None:
        found = Empirical("Kaplan-Meier", times, 1 - values[:, [0, 2, 1]], (low, 1.0))
    return _from_entry(fit, curve, found, data.entries[0], EVENT_FREE)


def empirical(fit: Fitted, curve: Curve, level: float) -> Empirical:
    """The nonparametric estimate of the fitted curve. It raises if there is none."""
    if fit.data.cluster is None:
        return _of_pairs(fit, fit.data, curve, level)
    data = fit.data.pooled if curve.quantity == "survival" else fit.data.unclustered
    # Its band would take the pairs as independent.
    found = _of_pairs(fit, data, curve, level)
    return found._replace(values=found.values * [1, np.nan, np.nan])


def _of_pairs(fit: Fitted, data: Pairs, curve: Curve, level: float) -> Empirical:
    side = curve.side
    if side is None or curve.quantity == "incidence":
        return _of_first_events(fit, data, curve, level)
    sign, low = direction(data, side), span(data, side)[0]
    if sign == 1:
        table = nonparametric.kaplan_meier(data, side, level)
        values = table[["survival", "lower", "upper"]].to_numpy()
        found = Empirical("Kaplan-Meier", table["time"].to_numpy(), values, (low, 1.0))
        return _from_entry(fit, curve, found, data.entries[side - 1], curve)
    if sign == -1:
        table = nonparametric.reverse_kaplan_meier(data, side, level)
        values = 1 - table[["cdf", "upper", "lower"]].to_numpy()
        return Empirical("reverse Kaplan-Meier", table["time"].to_numpy(), values, (low, np.nan))
    table = nonparametric.turnbull(data, side).query("upper < inf")
    values = table[["survival"]].to_numpy() * [1, np.nan, np.nan]
    return Empirical("Turnbull", table["upper"].to_numpy(), values, (low, 1.0))


def empiricals(
    fit: Fitted, curves: list[Curve], level: float
) -> tuple[dict[Curve, Empirical], list[InputError]]:
    """The estimates by curve, and why entry times rule out any others."""
    found, refusals = {}, []
    for curve in curves:
        try:
            found[curve] = empirical(fit, curve, level)
        except InputError as error:
            if not has(fit.data, Feature.ENTRY):
                raise
            refusals.append(error)
    return found, refusals
