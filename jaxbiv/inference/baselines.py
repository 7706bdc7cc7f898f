"""Curves and predictions from Cox margins, with errors that allow for both stages."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.errors import InputError, check_names, warn
from jaxbiv.estimation import partial, scores
from jaxbiv.estimation.cox import RATES, START, Stages
from jaxbiv.estimation.cox_margins import CoxMargins
from jaxbiv.inference import prediction
from jaxbiv.inference.wald import normal_cutoff, tail_probability, wald_limits
from jaxbiv.models.binding import AtCovariates
from jaxbiv.models.predictors import SIDES, Matrices
from jaxbiv.parameters import Real

if TYPE_CHECKING:
    import pandas as pd

_OF_THE_LAW = ("kendall_tau", "spearman_rho")
_OF_CURVES = ("survival", "joint_survival", "warranty", "event_free_survival")
# Influences are worked out for about this many members and times together.
_AT_ONCE = 2**21


@dataclass(frozen=True)
class Baselines:
    """Of one sample. A side's baseline is for a pair whose columns are all zero."""

    stages: Stages
    first: CoxMargins

    def _stratum(self, k: int) -> int:
        return k if self.stages.baseline == "separate" else 0

    def steps(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The event times, and the log of the cumulative hazard after each."""
        s, point = self._stratum(k), self.first.found.point
        events = point.jump[0, s] > 0
        times, places = np.unique(self.first.members.time[0, s][events], return_index=True)
        return times, np.log(point.hazard[0, s][events][places]) - self.first.centre[0, s, 0]

    def log_hazard(self, k: int, t: np.ndarray) -> np.ndarray:
        """NaN beyond the last time at which a member was seen."""
        times, logs = self.steps(k)
        own, s = self.first.members, self._stratum(k)
        found = np.r_[-np.inf, logs][np.searchsorted(times, t, "right")]
        return np.where(t > own.time[0, s][own.weight[0, s] > 0].max(), np.nan, found)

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

    def _influence(self, k: int, t: np.ndarray) -> np.ndarray:
        """Each pair's, on the log of the baseline at these times."""
        own, s = self.first, self._stratum(k)
        within = (own.members.time[..., None] <= t) & (np.arange(own.before.shape[1]) == s)[
            :, None, None
        ]
        total = np.sum(own.found.point.jump[..., None] * within, axis=(0, 1, 2))
        found = partial.on_baseline(
            own.members, own.found.point, own.influence, within / np.where(total > 0, total, 1.0)
        )
        return own.by_side(found - own.influence @ own.means[0, s, 0][:, None]).sum(axis=1)[0]

    def predict(
        self, name: str, covariates: AtCovariates, level: float, arguments: dict[str, Real]
    ) -> "pd.DataFrame":
        check_names("quantity for Cox margins", [name], (*_OF_CURVES, *_OF_THE_LAW))
        record, model = self.stages.record, self.stages.on_clocks
        if name in _OF_THE_LAW:
            function, places, scale = prediction.grid(record.model, name, covariates, arguments)
            return places.join(
                prediction.delta(record, function, level, scale, record.solution.cov)
            )
        function, places, scale = prediction.grid(model, name, covariates, arguments)
        given = function.times
        if name == "event_free_survival":
            given = dict.fromkeys(("t1", "t2"), given["t"])
            function = replace(function, name="joint_survival")
        keys = ["t1", "t2"]
        if function.k:
            keys = ["t", next((key for key in given if key != "t"), "")][
                :: -1 if function.k[0] else 1
            ]
        if len(given) > 2:
            raise InputError("Give one fact about the partner: failed_at, failed_by or survived.")
        given, halved = dict(given), dict.fromkeys(given, 0.0)
        for key in given.keys() & {"failed_at", "failed_by"}:
            # A failure before any in the data takes half the first jump, as the first one does.
            first = self.steps(keys.index(key))[0][0]
            halved[key], given[key] = (
                np.log(2) * (given[key] < first),
                np.maximum(given[key], first),
            )
        # Each row's linear predictor is folded into its clock, so that neither can overflow.
        sides = {key: k for k, key in enumerate(keys) if key}
        logs = {
            key: self.log_hazard(k, given[key])
            - halved[key]
            + self._predictor(k, function.matrices)
            for key, k in sides.items()
        }
        clocks = {key: np.maximum(np.exp(own), START) for key, own in logs.items()}
        columns = {t: 0 * a if t in SIDES else a for t, a in function.matrices.items()}
        p = dict.fromkeys(RATES, 1.0) | record.params
        slopes, values = prediction.slopes_and_values(
            replace(function, times=clocks, matrices=columns), np.array([p[n] for n in model.free])
        )
        by_name = dict(zip(model.free, slopes.T.copy(), strict=True))
        for predictor in (own for own in model.acting if own.on_a_side):
            for coefficient, column in zip(
                predictor.coefficients, function.matrices[predictor.target].T, strict=True
            ):
                if (leader := model.leaders[coefficient]) in by_name:
                    by_name[leader] += column * by_name[RATES[SIDES.index(predictor.target)]]
        jacobian = np.reshape([by_name[n] for n in record.model.free], (-1, len(values)))
        stderr, size = np.empty(len(values)), max(_AT_ONCE // (2 * record.data.n), 1)
        for rows in (slice(i, i + size) for i in range(0, len(values), size)):
            total = self.stages.influence @ jacobian[:, rows]
            for key, k in sides.items():
                total = total + self._influence(k, given[key][rows]) * by_name[RATES[k]][rows]
            stderr[rows] = np.linalg.norm(
                scores.independent_parts(total[None], record.data)[0], axis=0
            )
        stderr[(values == 1) | (values < 2 * START)] = 0.0
        if (late := np.isnan(values)).any():
            warn(f"{name} is NaN in row {np.argmax(late)}: a Cox margin ends with the follow-up.")
        cutoff = normal_cutoff(tail_probability(level, "both", 1))
        lower, upper = wald_limits(prediction.SCALES[scale], values, stderr, cutoff, "transformed")
        return places.assign(estimate=values, stderr=stderr, lower=lower, upper=upper)
