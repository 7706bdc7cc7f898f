"""`Draws`: what the sampler returns, and all that summaries and criteria work from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbiv.bayes import diagnostics
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.estimation.status import Status
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.parameters import Real

# Vehtari and others (2021) ask for this R-hat, and for this many effective draws a chain.
_GOOD_R_HAT, _GOOD_SIZE = 1.01, 100
# Past these, the draws are not taken to describe the posterior.
_WORST_R_HAT, _MOST_DIVERGENT = 1.2, 0.25


@dataclass(frozen=True, eq=False)
class Draws:
    """Posteriors of a bound model. Arrays have a replicate axis even where the data have none."""

    model: Model
    data: Pairs
    matrices: Matrices
    #: (replicates, free parameters, chains, draws); NaN where a replicate could not be sampled.
    values: np.ndarray
    diverged: np.ndarray
    #: Why a replicate could not be sampled, and otherwise 0.
    refused: np.ndarray
    #: Samples other data, with their matrices and a key, under the same priors and settings.
    resample: Callable[[Pairs, Matrices, Real], "Draws"]

    @property
    def single(self) -> bool:
        return len(self.data.shape) == 1

    @cached_property
    def r_hat(self) -> np.ndarray:
        return diagnostics.r_hat(self.values)

    @cached_property
    def ess(self) -> np.ndarray:
        return diagnostics.bulk_size(self.values)

    @cached_property
    def ess_tail(self) -> np.ndarray:
        return diagnostics.tail_size(self.values)

    @property
    def disagree(self) -> np.ndarray:
        """For each replicate and parameter, whether R-hat is too high to rely on the draws."""
        return ~(self.r_hat < _GOOD_R_HAT)

    @property
    def too_few(self) -> np.ndarray:
        """The same for the effective sizes."""
        return ~(np.minimum(self.ess, self.ess_tail) >= _GOOD_SIZE * self.values.shape[2])

    @property
    def weights(self) -> np.ndarray:
        """How many times each pair of one sample counts."""
        return np.ones(self.data.n) if self.data.weights is None else np.asarray(self.data.weights)

    @cached_property
    def status(self) -> np.ndarray:
        divergent = self.diverged.mean(axis=(1, 2)) > _MOST_DIVERGENT
        poor = ~(self.r_hat.max(axis=1) < _WORST_R_HAT) | divergent
        return np.where((self.refused == 0) & poor, Status.NOT_MIXED, self.refused)

    def require_draws(self) -> None:
        if self.refused[0]:
            raise InputError(f"This posterior has no draws. {Status(self.refused[0]).message}")

    def thinned(self, most: int | None = None) -> dict[str, np.ndarray]:
        """One sample's draws of each free parameter, evenly spaced over all chains."""
        self.require_draws()
        flat = self.values[0].reshape(len(self.model.free), -1)
        count = flat.shape[1]
        rows = np.linspace(0, count - 1, min(most or count, count)).astype(int)
        return dict(zip(self.model.free, flat[:, rows], strict=True))
