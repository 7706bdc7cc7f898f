"""Curves and predictions from Cox margins, with errors that allow for both stages."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbiv.data.equal_times import are_equal
from jaxbiv.errors import InputError, check_names, warn
from jaxbiv.estimation.cox import Stages
from jaxbiv.estimation.cox_copula import RATES, START
from jaxbiv.estimation.cox_margins import CoxMargins
from jaxbiv.inference import prediction, regions
from jaxbiv.inference.baseline_influence import BaselineInfluence, Slope
from jaxbiv.inference.prediction import Prediction
from jaxbiv.inference.quantities import CONDITIONS, SCALES
from jaxbiv.inference.wald import cutoff, df_at_rows, tail_probability, wald_limits
from jaxbiv.models.binding import AtCovariates
from jaxbiv.models.predictors import SIDES, Matrices
from jaxbiv.parameters import Real

if TYPE_CHECKING:
    import pandas as pd

_OF_THE_LAW = ("kendall_tau", "spearman_rho")
_OF_CURVES = ("survival", "joint_survival", "warranty", "event_free_survival")


class _Reading(NamedTuple):
    """Times on one side, and what its clock shows then."""

    k: int
    t: np.ndarray
    clock: np.ndarray


def _with_monotone_limits(
    table: "pd.DataFrame", arguments: list[str], rises: bool
) -> "pd.DataFrame":
    """A falling curve is below its earlier upper limits, and above its later lower limits.

    Pointwise limits break that where few are at risk.
    """
    times = [key for key in arguments if key in ("t", "t1", "t2")]
    fixed = [key for key in ("row", *CONDITIONS) if key in table]
    for order in dict.fromkeys([tuple(times), tuple(times[::-1])]):
        rows = table.sort_values([*fixed, *order], ascending=not rises)
        steps = rows[times].diff() * (-1 if rises else 1)
        curve = (rows[fixed].diff().ne(0).any(axis=1) | steps.lt(0).any(axis=1)).cumsum()
        table = table.assign(
            lower=rows["lower"][::-1].groupby(curve).cummax(),
            upper=rows["upper"].groupby(curve).cummin(),
        )
    return table


@dataclass(frozen=True)
class Baselines:
    """Of one sample. A side's baseline is for a pair whose columns are all zero."""

    stages: Stages
    first: CoxMargins

    def _stratum(self, k: int) -> int:
        return k if self.stages.baseline == "separate" else 0

    def steps(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The event times, and the log of the cumulative hazard after each."""
        s, members = self._stratum(k), self.first.members
        jump = self.first.found.point.baseline.jump
        events = jump[0, s] > 0
        times, places = np.unique(members.time[0, s][events], return_index=True)
        hazard = members.from_earlier(jump)[0, s][events][places]
        return times, np.log(hazard) - self.first.centre[0, s, 0]

    def _as_in_data(self, k: int, t: np.ndarray) -> np.ndarray:
        """Times that differ from a member's by rounding alone, replaced by that."""
        seen = self.first.members.time[0, self._stratum(k), ::-1]
        above = np.searchsorted(seen, t)
        for nearest in (seen[np.maximum(above - 1, 0)], seen[np.minimum(above, len(seen) - 1)]):
            t = np.where(are_equal(t, nearest), nearest, t)
        return t

    def log_hazard(self, k: int, t: np.ndarray) -> np.ndarray:
        """NaN beyond the last time at which a member was seen."""
        (times, logs), t = self.steps(k), self._as_in_data(k, t)
        members, s = self.first.members, self._stratum(k)
        found = np.r_[-np.inf, logs][np.searchsorted(times, t, "right")]
        return np.where(t > members.time[0, s][members.weight[0, s] > 0].max(), np.nan, found)

    def _predictor(self, k: int, matrices: Matrices) -> Real:
        record = self.stages.record
        return (
            record.model.at_rows(record.params, matrices).effects[k]
            if SIDES[k] in matrices
            else 0.0
        )

    def survival(self, k: int, t: np.ndarray, matrices: Matrices) -> np.ndarray:
        """With times on the first axis, and rows of covariates on the second."""
        return np.exp(-np.exp(self.log_hazard(k, t)[:, None] + self._predictor(k, matrices)))

    def _reading(self, key: str, k: int, t: np.ndarray, matrices: Matrices) -> _Reading:
        share: Real = 1.0
        t = self._as_in_data(k, t)
        if key in ("failed_at", "failed_by"):
            # A failure before any in the data takes half the first jump, as the first one does.
            first = self.steps(k)[0][0]
            share, t = np.where(t < first, 0.5, 1.0), np.maximum(t, first)
        clock = share * np.exp(self.log_hazard(k, t) + self._predictor(k, matrices))
        return _Reading(k, t, np.maximum(clock, START))

    def _slopes(
        self, function: Prediction, readings: dict[str, _Reading]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The slopes, in which a rate stands for the log of its side's clock, and the values."""
        model, p = self.stages.on_clocks, dict.fromkeys(RATES, 1.0) | self.stages.record.params
        # The linear predictors are in the clocks already, where neither can overflow.
        zeros = {target: 0 * a for target, a in function.matrices.items() if target in SIDES}
        clocks = {key: own.clock for key, own in readings.items()}
        plain = replace(function, times=clocks, matrices=function.matrices | zeros)
        slopes, values = prediction.slopes_and_values(plain, np.array([p[n] for n in model.free]))
        by_name = dict(zip(model.free, slopes.T.copy(), strict=True))
        for predictor in (own for own in model.acting if own.target in zeros):
            by_clock = by_name[RATES[SIDES.index(predictor.target)]]
            for i, name in enumerate(predictor.coefficients):
                if name not in model.constants:
                    by_name[model.leaders[name]] += (
                        function.matrices[predictor.target][:, i] * by_clock
                    )
        return by_name, values

    @cached_property
    def _influence(self) -> BaselineInfluence:
        return BaselineInfluence(self.stages, self.first)

    def _estimates(self, function: Prediction) -> list[np.ndarray]:
        """The values, their standard errors, and the degrees of freedom of those."""
        (own,) = function.k or (0,)
        readings = {
            key: self._reading(key, own if key in ("t", "t1") else 1 - own, t, function.matrices)
            for key, t in function.times.items()
        }
        slopes, values = self._slopes(function, readings)
        free = self.stages.record.model.free
        jacobian = np.reshape([slopes[name] for name in free], (len(free), len(values))).T
        on_baselines = [
            Slope(self._stratum(k), t, slopes[RATES[k]]) for k, t, _ in readings.values()
        ]
        moving = {target: a for target, a in function.matrices.items() if target in function.needs}
        # With no covariates, a curve rests on as many units as the dependence does.
        names = function.needs if moving else free
        df = df_at_rows(self.stages.record, list(names), moving, np.zeros(len(values), int))
        return [values, self._influence.stderr(jacobian, on_baselines), df]

    def predict(
        self, name: str, covariates: AtCovariates, level: float, arguments: dict[str, Real]
    ) -> "pd.DataFrame":
        check_names("quantity for Cox margins", [name], (*_OF_CURVES, *_OF_THE_LAW))
        record = self.stages.record
        model = record.model if name in _OF_THE_LAW else self.stages.on_clocks
        function, places, scale = prediction.grid(model, name, covariates, arguments, record.data)
        if name in _OF_THE_LAW:
            return places.join(regions.table(record, function, level))
        if name == "event_free_survival":
            both = dict.fromkeys(("t1", "t2"), function.times["t"])
            function = replace(function, name="joint_survival", times=both)
        if len(function.times) > 2:
            raise InputError("Give one fact about the partner: failed_at, failed_by or survived.")
        blocks = function.blocks(self._influence.most_rows)
        values, stderr, df = np.hstack([self._estimates(block) for block in blocks])
        stderr = np.where((values == 1) | (values < 2 * START), 0.0, stderr)
        if (late := np.isnan(values)).any():
            warn(f"{name} is NaN in row {np.argmax(late)}: a Cox margin ends with the follow-up.")
        reach = cutoff(tail_probability(level, "both", 1), df)
        lower, upper = wald_limits(SCALES[scale], values, stderr, reach, "transformed")
        table = places.assign(estimate=values, stderr=stderr, lower=lower, upper=upper)
        return _with_monotone_limits(table, list(arguments), rises=name == "warranty")
