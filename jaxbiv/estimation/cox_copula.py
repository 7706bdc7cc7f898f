"""The second of two stages: the copula on the margins' clocks, and each pair's influence on it.

Under strong dependence a member's clock all but fixes its partner's. The first stage's noise then
passes for scatter within pairs, and the dependence comes out too weak by several standard errors.
There the copula is fitted together with a spline of each clock and with the coefficients, which
take that noise up: the sieve maximum likelihood of Chen, Fan and Tsyrennikov (2006), on the clocks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from jaxbiv.data.construction import ALL_KINDS
from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation import scores
from jaxbiv.estimation.batch import Batch, solve_all
from jaxbiv.estimation.cox_margins import CoxMargins, Positions, Untied
from jaxbiv.estimation.solver import Arrays
from jaxbiv.margins.spline import Spline
from jaxbiv.models.form import Form, Local
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES, Matrices
from jaxbiv.models.univariate import Joint, at
from jaxbiv.runtime.devices import devices
from jaxbiv.runtime.plan import Plan, in_parallel, pinned
from jaxbiv.runtime.programs import remembered, run_once

T = TypeVar("T")
RATES = ("rate1", "rate2")
UNIT_RATES = tuple((name, 1.0) for name in RATES)
#: Stands for a clock that shows 0.
START = 1e-60
# The relative change in a bound by which the scores' slopes in it are found.
_NUDGE = 1e-6
# In simulations the bias of two stages is about a fifth of `_noise`, in standard errors.
_NOISY = 2.0
#: In place of the splines' degrees of freedom, this asks for no fit at all.
SKIPPED = -1
# The splines' degrees of freedom, each with the fewest steps that a baseline needs for it.
_SPLINES = {1: 2, 2: 9, 4: 25, 7: 50}


def each(function: Callable[[int], T], count: int) -> list[T]:
    return list(in_parallel(lambda i, _: function(i), range(count), Plan.choose().workers()))


def law_alone(model: Model) -> Model:
    law = model.without([*SIDES, *RATES])
    return replace(law, fixed=(*law.fixed, *UNIT_RATES))


def _with_splines(model: Model, df: int) -> Model:
    """For log times that end at 0 and have the mean -1. The knots are near their quantiles."""
    margin = Spline(knots=tuple(np.exp(-3 * np.linspace(1, 0, df + 1) ** 1.75)))
    sieve = replace(model.without(RATES), margins=(margin, margin))
    alike = zip(*(sieve.side_names(k).values() for k in (0, 1)), strict=True)
    return sieve.with_equal(alike if len(model.tied_to(RATES[0])) > 1 else [])


@remembered
def _has_no_limit_at_zero(form: Form) -> bool:
    """Whether the law's density vanishes or has no bound where a clock starts, as Gumbel's does."""
    t = np.array([[START, START, 1.0], [START**0.5, START**0.5, 1.0]])

    def logs(tau: np.ndarray) -> np.ndarray:
        joint = Joint(form, Local({**form.law.near_tau(tau), **dict(UNIT_RATES)}))
        return joint.log(at(t), at(t[:, ::-1] * [1, 2, 1]), frozenset())

    nearer, further = np.asarray(run_once(logs, np.float64(0.3)))
    return not np.allclose(nearer, further, 0, 1e-6)


class Dependence(NamedTuple):
    """The law's free parameters, with a row for each replicate."""

    values: np.ndarray
    on_bound: np.ndarray
    #: Held on a bound, with no error.
    held: np.ndarray
    status: np.ndarray
    loglik: np.ndarray
    #: (replicates, pairs, parameters)
    influence: np.ndarray
    #: The degrees of freedom of the splines that were fitted with them, or 0.
    splines: np.ndarray


class _Clocks(NamedTuple):
    """Each member's bounds, as (replicates, sides, pairs), and where they came from."""

    lower: np.ndarray
    upper: np.ndarray
    #: For each of the first stage's parts.
    positions: list[Positions]
    #: For a sieve, the slope of their logs in those of the baseline. Otherwise that is 1, and they
    #: include the members' risks.
    power: np.ndarray | None = None

    @property
    def have_intervals(self) -> np.ndarray:
        return np.count_nonzero((self.lower < self.upper) & (self.upper < np.inf), (1, 2)) > 0


def _slopes_in_bounds(
    model: Model, values: np.ndarray, data: Pairs, matrices: Matrices
) -> tuple[scores.Derivatives, list[np.ndarray]]:
    """The scores, and their slopes in the logs of each side's lower and upper bounds.

    The one bound of an exact time counts as the lower. Intervals are only ever moved or widened.
    """
    found = scores.derivatives(model, values, data, matrices)

    def slopes(k: int, ends: tuple[str, ...]) -> np.ndarray:
        moved = {f"{end}{k}": getattr(data, f"{end}{k}") * (1 + _NUDGE) for end in ends}
        if "lower" not in ends:
            lower, upper = data.side(k)
            moved[f"upper{k}"] = np.where(lower < upper, moved[f"upper{k}"], upper)
        after = scores.derivatives(model, values, replace(data, **moved), matrices)
        return (after.scores - found.scores) / _NUDGE

    both = np.stack([slopes(k, ("lower", "upper")) for k in (1, 2)], -1)
    upper = np.stack([slopes(k, ("upper",)) for k in (1, 2)], -1)
    return found, [both - upper, upper]


@dataclass(frozen=True)
class SecondStage:
    """Of a block of replicates, whose first stage was fitted in consecutive parts."""

    #: With exponential margins.
    model: Model
    batch: Batch
    parts: list[CoxMargins]
    single: bool
    #: A jackknife's refits need none.
    with_influence: bool = True

    @cached_property
    def _law(self) -> Model:
        return law_alone(self.model)

    def _by_side(self, values: Callable[[CoxMargins], np.ndarray]) -> np.ndarray:
        return np.concatenate([part.by_side(values(part)) for part in self.parts])

    def _baselines(self, untied: Untied) -> _Clocks:
        """The baselines at the members' bounds."""

        def of_part(i: int) -> tuple[np.ndarray, np.ndarray, Positions]:
            part = self.parts[i]
            positions = part.positions(untied)
            lower, upper = map(part.baseline_at, positions)
            return (
                part.by_side(lower),
                part.by_side(np.where(part.censored, np.inf, upper)),
                positions,
            )

        lower, upper, positions = zip(*each(of_part, len(self.parts)), strict=True)
        return _Clocks(np.concatenate(lower), np.concatenate(upper), list(positions))

    def _clocks(self) -> _Clocks:
        """An untied event has the baseline's left limit, unless that is 0 and the law has none."""
        found = self._baselines(
            "left but first" if _has_no_limit_at_zero(self._law.form) else "left"
        )
        risk = self._by_side(lambda part: part.found.point.risk)
        lower, upper = (np.maximum(bound * risk, START) for bound in found[:2])
        return found._replace(lower=lower, upper=upper)

    def _clocks_for_splines(self) -> _Clocks:
        """Every event's step in the baseline, on the scale that `_with_splines` takes."""

        def last_and_spread(part: CoxMargins) -> np.ndarray:
            counted = part.members.counted * ~part.censored
            logs = np.log(part.baseline_at(np.array(0.5)) + START)
            last = np.max(logs, axis=2, keepdims=True, where=counted > 0, initial=-np.inf)
            events = counted.sum(2, keepdims=True)
            spread = np.sum(counted * (last - logs), 2, keepdims=True) / events
            return np.broadcast_to(np.stack([last, spread], -1), (*logs.shape, 2))

        found = self._baselines("step")
        last, spread = np.moveaxis(self._by_side(last_and_spread), -1, 0)
        lower, upper = (np.exp((np.log(bound) - last) / spread) for bound in found[:2])
        return _Clocks(lower, upper, found.positions, 1 / spread)

    def _through_first_stage(
        self, clocks: _Clocks, rows: np.ndarray, slopes: list[np.ndarray]
    ) -> np.ndarray:
        """Each pair's influence on the sum of `slopes` times the logs of the bounds of `rows`."""
        starts = np.cumsum([0, *(len(part.spread) for part in self.parts)])
        cuts = np.searchsorted(rows, starts)

        def of_part(i: int) -> np.ndarray:
            part, chosen = self.parts[i], slice(cuts[i], cuts[i + 1])
            inside = rows[chosen] - starts[i]
            if not inside.size:
                return slopes[0][chosen, 0]
            found = np.zeros((*part.before.shape, slopes[0].shape[-1]))
            for of_bound, position in zip(slopes, clocks.positions[i], strict=False):
                full = np.zeros_like(found)
                full[inside] = of_bound[chosen].reshape(len(inside), *full.shape[1:])
                full = part.members.as_sorted(full)
                found += part.on_baseline(full, position)
                if clocks.power is None:
                    found += part.on_risks(full)
            return part.by_side(found).sum(axis=1)[inside]

        return np.concatenate(each(of_part, len(self.parts)))

    def _influence(
        self, model: Model, arrays: Arrays, sample: Batch, clocks: _Clocks, rows: np.ndarray
    ) -> np.ndarray:
        """On the law's parameters. `sample` is what was fitted: these rows of the clocks."""
        if sample.data.kinds == ALL_KINDS:
            found, slopes = _slopes_in_bounds(model, arrays.last, *sample)
        else:
            found, *slopes = scores.with_slopes(model, arrays.last, *sample)
        of_law = [model.free.index(name) for name in self._law.free]
        bread = scores.inverse(found.information, ~np.isnan(arrays.stderr))[..., of_law]
        factor = found.weights[:, None] * (1.0 if clocks.power is None else clocks.power[rows])
        slopes = [factor[..., None] * np.einsum("rnks,rkl->rsnl", a, bread) for a in slopes]
        direct = np.einsum("rnk,rkl->rnl", found.scores, bread)
        return direct + self._through_first_stage(clocks, rows, slopes)

    def _fit(self, df: int, clocks: _Clocks, rows: np.ndarray, intervals: bool) -> Dependence:
        """Of these replicates, with splines of `df` degrees of freedom unless that is 0."""
        model = _with_splines(self.model, df) if df else self._law
        (lower1, lower2), (upper1, upper2) = (bound[rows].swapaxes(0, 1) for bound in clocks[:2])
        kinds = ALL_KINDS if intervals else frozenset({"right"})
        weights = self.batch.data.weights[rows]
        data = Pairs(lower1, upper1, lower2, upper2, weights=weights, kinds=kinds)
        matrices = {p.target: self.batch.matrices[p.target][rows] for p in model.acting}
        sample = Batch(data.replicate(0) if self.single else data, matrices)
        arrays = solve_all(model, *sample)
        of_law = [model.free.index(name) for name in self._law.free]
        influence = np.zeros((*data.shape, len(of_law)))
        if self.with_influence:
            influence = self._influence(model, arrays, sample, clocks, rows)
        if df and self.with_influence:
            # So many parameters shrink the scores, as they do residuals (Hinkley 1977).
            pairs = np.concatenate([p.effective(p.members.weight) for p in self.parts])[rows] / 2
            influence *= np.sqrt(1 + len(model.free) / pairs)[:, None, None]
        return Dependence(
            values=arrays.last[:, of_law],
            on_bound=arrays.on_bound[:, of_law],
            held=np.isnan(arrays.stderr[:, of_law]),
            status=arrays.status,
            loglik=arrays.loglik,
            influence=influence,
            splines=np.full(len(rows), df),
        )

    def _noise(self, clocks: _Clocks, loglik: np.ndarray) -> np.ndarray:
        """A measure of how far the first stage's noise biases the dependence, in standard errors.

        With I the copula's gain in log-likelihood for each event, expm1(2 I) is the precision that
        a partner adds to a clock. The first stage adds to its variance in proportion to the number
        of coefficients, with two for the baselines, over that of the events.
        """
        lower, upper, weights = clocks.lower, clocks.upper, self.batch.data.weights
        alone = np.log(-np.expm1(np.where(lower < upper, lower - upper, -np.inf))) - lower
        gain = loglik - np.sum(weights * alone.sum(axis=1), axis=1)
        share = np.concatenate([part.members.counted.sum(axis=(1, 2)) for part in self.parts]) / 2
        events = np.concatenate([p.effective(p.members.counted) for p in self.parts]) / 2
        return np.expm1(2 * gain / share) * (2 + self.parts[0].spread.shape[1]) / np.sqrt(events)

    def _splines_needed(self, clocks: _Clocks, found: Dependence) -> np.ndarray:
        """Their degrees of freedom, or 0."""
        noisy = (found.status == 0) & (self._noise(clocks, found.loglik) > _NOISY)
        if not noisy.any():
            return 0 * found.splines
        steps = np.concatenate([part.fewest_steps for part in self.parts])
        return (
            noisy * np.array([0, *_SPLINES])[np.searchsorted([*_SPLINES.values()], steps, "right")]
        )

    def fit(self, status: np.ndarray, splines: np.ndarray | None = None) -> Dependence:
        """Of the replicates whose `status` is 0. The others keep it.

        A refit takes the `splines` of the fit that it repeats.
        """
        (count, n), size = self.batch.data.shape, len(self._law.free)
        result = Dependence(
            values=np.full((count, size), np.nan),
            on_bound=np.zeros((count, size), bool),
            held=np.zeros((count, size), bool),
            status=status.copy(),
            loglik=np.full(count, np.nan),
            influence=np.full((count, n, size), np.nan),
            splines=np.zeros(count, int),
        )

        def keep(rows: np.ndarray, found: Dependence, kept: np.ndarray | slice) -> None:
            for whole, part in zip(result, found, strict=True):
                whole[rows[kept]] = part[kept]

        if splines is not None and (splines == SKIPPED).all():
            return result
        clocks, plain = self._clocks(), (status == 0) & (splines is None or splines == 0)
        have_intervals = clocks.have_intervals
        for intervals in np.unique(have_intervals[plain]):
            rows = np.flatnonzero(plain & (have_intervals == intervals))
            keep(rows, self._fit(0, clocks, rows, intervals), slice(None))
        if splines is None and self.parts[0].efron:
            splines = self._splines_needed(clocks, result)
        if splines is None or not (splines > 0).any():
            return result
        clocks = self._clocks_for_splines()
        # These programs are so long that compiling one would take as long as thousands of fits.
        with pinned(devices()[0], (), work=0):
            for df in _SPLINES:
                if (rows := np.flatnonzero((splines == df) & (status == 0))).size:
                    found = self._fit(df, clocks, rows, True)
                    # Where the splines have no maximum, the estimate of two stages stands.
                    keep(rows, found, found.status == 0)
        return result
