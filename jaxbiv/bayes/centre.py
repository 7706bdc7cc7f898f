"""One point that stands for a posterior, however its model is written.

The parameters' own means will not do. Where a rate is per day to the power of a shape, or is that
of a covariate far from its data, they can lie far outside the posterior. So the mean is taken of
what the model says, as with the canonical parameters of Spiegelhalter and others (2002): the log
cumulative hazard of each side and of the pair, at each pair's times. The centre is the point that
comes closest to those means.
"""

import numpy as np
from scipy import optimize

from jaxbiv.bayes.pointwise import logliks
from jaxbiv.bayes.record import Draws
from jaxbiv.data.pairs import Pairs
from jaxbiv.progress import waiting

# For slopes by differences, in posterior standard deviations.
_STEP = 1e-6
# Beyond this on a link scale, a draw has been rounded onto its bound.
_FARTHEST = 700.0


def _survivals(data: Pairs) -> list[Pairs]:
    """Data whose likelihoods are S1(t1), S2(t2) and S(t1, t2)."""
    t1, t2 = (np.where(upper < np.inf, upper, lower) for lower, upper in map(data.side, (1, 2)))
    never = np.full(data.n, np.inf)
    return [
        Pairs(first, never, second, never, kinds=frozenset({"right"}))
        for first, second in ((t1, -never), (-never, t2), (t1, t2))
    ]


@waiting("Finding the posterior's centre")
@np.errstate(all="ignore")
def centre(record: Draws, draws: dict[str, np.ndarray]) -> dict[str, float]:
    """The free parameters at the centre of these draws of one sample's posterior."""
    survivals = _survivals(record.data)
    logs = (np.log(-part) for data in survivals for part in logliks(record, draws, data))
    mean, spread = np.hstack([[part.mean(axis=0), part.std(axis=0)] for part in logs])
    # A time before a threshold has no hazard in some draws, and a fixed margin has no spread.
    used = np.isfinite(mean) & (spread > 1e-10)
    scale = np.sqrt(np.tile(record.weights[record.weights > 0], 3))[used] / spread[used]

    parameters = [record.model.parameters[name] for name in draws]
    links = np.stack([p.link(draws[p.name], np) for p in parameters], axis=1)
    links = np.nan_to_num(links, posinf=_FARTHEST, neginf=-_FARTHEST)
    unit = links.std(axis=0)
    # The search starts at a draw, where the model is sure to be valid.
    start = links[np.argmin(np.sum(((links - links.mean(axis=0)) / unit) ** 2, axis=1))]
    steps = _STEP * np.eye(len(unit) + 1, len(unit), -1)

    def natural(z: np.ndarray) -> dict[str, np.ndarray]:
        values = (start + unit * z).T
        return {p.name: p.unlink(v, np) for p, v in zip(parameters, values, strict=True)}

    def misses(z: np.ndarray) -> np.ndarray:
        """At z, and one step from it in each coordinate."""
        parts = [part for data in survivals for part in logliks(record, natural(z + steps), data)]
        return scale * (np.log(-np.hstack(parts)) - mean)[:, used]

    def slopes(z: np.ndarray) -> np.ndarray:
        found = misses(z)
        return np.nan_to_num((found[1:] - found[0]).T / _STEP, posinf=0.0, neginf=0.0)

    best = optimize.least_squares(lambda z: misses(z)[0], 0 * unit, slopes, ftol=1e-6, xtol=1e-5)
    return {name: float(value) for name, value in natural(best.x).items()}
