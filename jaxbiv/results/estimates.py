"""Estimates with their covariance, for one sample or a batch, and their Wald intervals."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import check_level, check_names
from jaxbiv.estimation.solver import Arrays, Solution, named
from jaxbiv.estimation.status import Status
from jaxbiv.models.model import Model
from jaxbiv.models.structure import Triple
from jaxbiv.parameters import Parameter

if TYPE_CHECKING:
    import pandas as pd

WALD_METHODS = ("auto", "wald", "transformed")
SIDES = ("both", "lower", "upper")
# "auto" moves a closed bound out by this many standard errors before taking the link, which would
# otherwise never let an interval reach that bound. The value was chosen by simulated coverage.
_ROOM = 2.0


def tail_probability(level: float, side: str, family: int) -> float:
    """The chance to leave outside each finite end, for one of `family` simultaneous intervals."""
    check_level(level)
    check_names("side", [side], SIDES)
    return (1 - level) / family / (2 if side == "both" else 1)


def normal_cutoff(tail: float) -> float:
    return -NormalDist().inv_cdf(tail)


def wald_limits(
    parameter: Parameter,
    estimate: np.ndarray,
    stderr: np.ndarray,
    cutoff: float,
    method: str,
    clearance: Any = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Limits on the natural scale ("wald") or on the link scale ("transformed", "auto").

    `clearance` is the estimate's distance from a closed bound in standard errors, free of units.
    """
    plain = [estimate + sign * cutoff * stderr for sign in (-1, 1)]
    if method == "wald":
        return plain[0], plain[1]
    scale = parameter
    with np.errstate(all="ignore"):
        if method == "auto" and (ends := parameter.closed_ends):
            distance = np.min([np.abs(estimate - end) for end in ends], axis=0)
            room = _ROOM * np.where(clearance > 0, distance / clearance, stderr)
            moved: list[Any] = [
                end + sign * room if end in ends else end
                for end, sign in ((parameter.lower, -1), (parameter.upper, 1))
            ]
            scale = Parameter(parameter.name, *moved)
        centre, spread = scale.link(estimate, np), stderr * scale.link_slope(estimate)
        linked = [scale.unlink(centre + sign * cutoff * spread, np) for sign in (-1, 1)]
    limits = np.where((stderr == 0) | np.isinf(centre), plain, linked)
    lower, upper = np.clip(limits, parameter.lower, parameter.upper)
    return lower, upper


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Values are numbers for one sample, and arrays with a leading replicate axis for a batch.

    Where `converged` is false, the estimates are NaN and `status` says why.
    """

    model: Model
    data: Pairs
    _design: Triple
    _arrays: Arrays

    @property
    def _single(self) -> bool:
        return len(self.data.shape) == 1

    def _out(self, values: np.ndarray) -> Any:
        return values[0].item() if self._single else values

    @cached_property
    def _solution(self) -> Solution:
        return named(self.model, self._arrays, np)

    @cached_property
    def _values(self) -> np.ndarray:
        """The free parameters, as (replicates, parameters)."""
        return np.where(self._solution.converged[:, None], self._arrays.last, np.nan)

    @property
    def params(self) -> dict[str, Any]:
        """Every parameter, the fixed and the tied ones included."""
        return {name: self._out(value) for name, value in self._solution.params.items()}

    @property
    def stderr(self) -> dict[str, Any]:
        return {name: self._out(value) for name, value in self._solution.stderr.items()}

    @property
    def cov(self) -> Any:
        """The covariance of the free parameters: a data frame, or for a batch an array."""
        if not self._single:
            return self._solution.cov
        import pandas as pd

        return pd.DataFrame(self._solution.cov[0], list(self.model.free), list(self.model.free))

    @property
    def status(self) -> Any:
        return Status(self._arrays.status[0]) if self._single else self._arrays.status

    @property
    def converged(self) -> Any:
        return self._out(self._solution.converged)

    @property
    def on_bound(self) -> Any:
        """The names of the parameters on a bound; for a batch, a dict of flags."""
        flags = self._solution.on_bound
        return tuple(name for name, flag in flags.items() if flag[0]) if self._single else flags

    def _limits(self, method: str, tail: float, names: list[str], **_: Any) -> np.ndarray:
        """Limits of free parameters, as (2, replicates, names)."""
        check_names("interval method", [method], WALD_METHODS)
        return self._wald(method, tail, names, self._solution.stderr)

    def _wald(self, method: str, tail: float, names: list[str], stderr: Any) -> np.ndarray:
        p, cutoff = self._solution.params, normal_cutoff(tail)
        room = self._arrays.clearance
        clear = {} if room is None else dict(zip(self.model.free, room.T, strict=True))
        each = [
            wald_limits(
                self.model.parameters[n], p[n], stderr[n], cutoff, method, clear.get(n, 0.0)
            )
            for n in names
        ]
        return np.reshape(each, (len(names), 2, len(self._values))).transpose(1, 2, 0)

    def confint(
        self,
        level: float = 0.95,
        method: str = "auto",
        *,
        side: str = "both",
        simultaneous: bool = False,
        parameters: Any = None,
        **options: Any,
    ) -> "pd.DataFrame":
        """Confidence limits `lower` and `upper`, by parameter, and for a batch by replicate.

        Args:
            method: "wald" (natural scale), "transformed" (log or logit scale), or "auto", which is
                "transformed" with room for the interval to reach a closed bound. A
                maximum likelihood fit also takes "profile" and "sandwich", and a single one
                "bootstrap" and "parametric_bootstrap", with the options of `Fit.bootstrap`.
            side: "lower" or "upper" gives that one limit; the other is the end of the range.
            simultaneous: Bonferroni's intervals, which hold together.
            parameters: The names wanted; by default all.
        """
        import pandas as pd

        model = self.model
        wanted = (
            [parameters] if isinstance(parameters, str) else list(parameters or model.parameters)
        )
        check_names("parameter", wanted, model.parameters)
        free = [name for name in model.free if name in map(model.leaders.get, wanted)]
        tail = tail_probability(level, side, max(len(free), 1) if simultaneous else 1)
        if "bootstrap" not in method:
            check_names("option of this method", options, [])
        limits = self._limits(method, tail, free, **options)
        columns = {}
        for end, values in zip(("lower", "upper"), limits, strict=True):
            own = dict(zip(free, values.T, strict=True))
            if side not in ("both", end):
                own = {
                    n: np.full_like(v, getattr(model.parameters[n], end)) for n, v in own.items()
                }
            fixed = {n: np.full(len(values), v) for n, v in model.constants.items()}
            columns[end] = np.stack([(own | fixed)[model.leaders[n]] for n in wanted], 1).ravel()
        return pd.DataFrame(columns, self._index(wanted))

    def _index(self, names: list[str]) -> "pd.Index":
        import pandas as pd

        if self._single:
            return pd.Index(names, name="parameter")
        replicates = range(len(self._values))
        return pd.MultiIndex.from_product([replicates, names], names=["replicate", "parameter"])

    def summary(self, level: float = 0.95, method: str = "auto", **options: Any) -> "pd.DataFrame":
        """Estimates, standard errors and the limits of `confint`, with a note where one is due."""
        table, solution = self.confint(level, method, **options), self._solution
        names = list(table.index.unique("parameter"))

        def column(values: dict[str, np.ndarray]) -> np.ndarray:
            return np.stack([values[name] for name in names], axis=1).ravel()

        table.insert(0, "estimate", column(solution.params))
        table.insert(1, "stderr", column(solution.stderr))
        notes = {}
        for name, leader in self.model.leaders.items():
            plain = "fixed" if name in self.model.constants else f"= {leader}" * (leader != name)
            notes[name] = np.where(solution.on_bound[name], "on a bound", plain)
        table["note"] = column(notes)
        return table

    def __repr__(self) -> str:
        title = f"{type(self).__name__}: {self.model.name}"
        if self._single:
            return f"{title}\n{self.summary().to_string()}"
        counts = enumerate(np.bincount(self.status))
        return f"{title}\n" + ", ".join(f"{k:,} {Status(s).name.lower()}" for s, k in counts if k)
