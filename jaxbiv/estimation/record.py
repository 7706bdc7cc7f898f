"""`Record`: what every estimator returns, and all that intervals, tests and checks work from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxbiv.data.clusters import are_survey_weights, has_company
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.estimation import jackknife, scores
from jaxbiv.estimation.batch import Batch, solve_all
from jaxbiv.estimation.leverage import Contrasts
from jaxbiv.estimation.solver import Arrays, Extras, Solution, named
from jaxbiv.estimation.status import Status
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.parameters import Real
from jaxbiv.runtime.choice import require_host

T = TypeVar("T")


def read_only(values: T) -> T:
    """An array, or a dict or named tuple of arrays, as views that cannot be written to."""
    own: Any = values
    if isinstance(values, dict):
        own = {name: read_only(value) for name, value in values.items()}
    elif isinstance(values, tuple):
        own = own._make(map(read_only, values))
    elif isinstance(values, np.ndarray):
        own = values.view()
        own.flags.writeable = False
    return own


class Curvature(NamedTuple):
    information: np.ndarray
    #: Its inverse, with zeros for a parameter that is held on its bound.
    bread: np.ndarray
    sandwich: np.ndarray


@dataclass(frozen=True, eq=False)
class Record:
    """Estimates of a bound model. `arrays` has a replicate axis even where the data have none.

    All its arrays of results are read-only.
    """

    model: Model
    data: Pairs
    matrices: Matrices
    arrays: Arrays
    #: Whether `arrays` is at the likelihood's maximum, which profiles and likelihood ratios need.
    is_maximum: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "arrays", read_only(self.arrays))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copied or unpickled array would be writable."""
        return Record, (self.model, self.data, self.matrices, self.arrays, self.is_maximum)

    def _influence(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The information, its inverse, and each pair's effect on the estimates."""
        found = scores.derivatives(self.model, self.values, self.data, self.matrices)
        bread = scores.inverse(found.information, self.arrays.stderr > 0)
        return found.information, bread, scores.influence(bread, found.scores)

    @cached_property
    def curvature(self) -> Curvature:
        information, bread, influence = self._influence()
        return read_only(Curvature(information, bread, scores.variance(influence, self.data)))

    def over_clusters(self) -> "Record":
        """With the sandwich's errors or the jackknife's, where clusters or weights call for them.

        A parameter that was held inside its range has the error 0 or NaN, and stays held.
        """
        wanted = are_survey_weights(self.data.weights) | (self.data.cluster is not None)
        if not wanted.any():
            return self
        model, arrays = self.model, self.arrays
        held = np.where((arrays.stderr > 0) | arrays.on_bound, np.nan, arrays.last)

        def refit(batch: Batch, replicates: np.ndarray) -> Arrays:
            extras = Extras(arrays.last[replicates], held[replicates])
            return solve_all(model, *batch, extras, once=True, with_cov=False)

        sample = model, self.data, self.matrices, arrays
        found = jackknife.with_errors(*sample, self._influence()[2], refit, wanted)
        return replace(self, arrays=found)

    @cached_property
    def is_sandwich(self) -> np.ndarray:
        """For each replicate, whether its covariance is a sandwich or a jackknife.

        That is so for clusters, for weights that are not counts, and for estimates made in stages.
        """
        found: Real = self.data.cluster is not None
        # A file of version 1 or 2 has no `df`, and took all weights without clusters as counts.
        if self.arrays.df is not None:
            found = found | are_survey_weights(self.data.weights) | (not self.is_maximum)
        return np.broadcast_to(found, len(self.arrays.status))

    @cached_property
    def is_composite(self) -> np.ndarray:
        """For each replicate, whether what was maximised is not the data's own likelihood."""
        data, found = self.data, are_survey_weights(self.data.weights)
        if data.cluster is not None:
            weights = np.broadcast_to(1.0 if data.weights is None else data.weights, data.shape)
            found = found | (has_company(data.cluster) | (weights > 1)).any(axis=-1)
        return np.broadcast_to(found, len(self.arrays.status))

    @property
    def df(self) -> np.ndarray:
        """Student's degrees of freedom, laid out as `values`; inf where the normal holds."""
        df = np.inf if self.arrays.df is None else self.arrays.df
        return np.broadcast_to(df, self.arrays.last.shape)

    def contrasts(self) -> Contrasts:
        """Gives `df` for combinations of the coefficients."""
        held = (self.arrays.stderr == 0) & ~self.arrays.on_bound
        return Contrasts(self.model, self.data, self.matrices, held)

    @property
    def single(self) -> bool:
        return len(self.data.shape) == 1

    @cached_property
    def solution(self) -> Solution:
        """The results by name, NaN where a replicate failed."""
        return read_only(named(self.model, self.arrays, np))

    @cached_property
    def values(self) -> np.ndarray:
        """The free parameters, as (replicates, parameters); NaN where a replicate failed."""
        return read_only(np.where(self.solution.converged[:, None], self.arrays.last, np.nan))

    @property
    def params(self) -> dict[str, Real]:
        """Every parameter: a number for one sample, and otherwise an array."""
        return {name: self.shown(values) for name, values in self.solution.params.items()}

    @property
    def message(self) -> str:
        """One sample's status in words, with where a failed fit stopped."""
        status = Status(self.arrays.status[0])
        if status in (Status.CONVERGED, Status.INVALID_INPUT):
            return status.message
        if status == Status.NO_EVENTS:
            sides = {k: self.data.side(k) for k in (1, 2)}
            empty = [str(k) for k, (low, up) in sides.items() if min(up) == np.inf or max(low) <= 0]
            return status.message + (f" That is side {' and side '.join(empty)}." if empty else "")
        stops = zip(self.model.free, self.arrays.last[0], strict=True)
        return f"{status.message} It stopped at {', '.join(f'{n} = {v:.4g}' for n, v in stops)}."

    def require_estimates(self) -> None:
        require_host()
        if not self.solution.converged[0]:
            raise InputError(f"This needs a fit that converged. {self.message}")

    def shown(self, values: np.ndarray) -> Real:
        """A value for each replicate, or for one sample a plain number."""
        return values[0].item() if self.single else values

    def matrices_of(self, which: Real) -> Matrices:
        """The design matrices of some replicates."""
        return {target: a[which] if a.ndim == 3 else a for target, a in self.matrices.items()}
