"""The bias of Efron's coefficients under coarse ties, from the likelihood of grouped times.

That likelihood (Prentice and Gloeckler 1978) takes a tied event to lie anywhere since the last
time. It is exact under proportional hazards, where Efron's method is an approximation.
"""

import numpy as np

from jaxbiv.estimation import partial
from jaxbiv.estimation.partial import Baseline, Maximum, Members, Point

_TURNS = 40
# In standard errors: the first step below which there is no bias to speak of, and the last step.
_SLIGHT, _SETTLED = 0.1, 0.003
# Grouping is taken to cost at most this factor in the variance.
_MOST_LOSS = 4.0


def _score(members: Members, point: Point, curve: Baseline) -> np.ndarray:
    """Efron's score, with its terms at tied times replaced. `curve` is the product-limit one."""
    assert members.tied is not None
    at, risk = members.tied.places, point.risk
    jump = np.zeros(risk.shape)
    jump[at] = curve.jump[at]
    step = members.at_same_time(jump)
    terms = -risk * (members.from_earlier(jump, own=False) + ~members.event * step)
    hazard = risk[at] * step[at]
    terms[at] += np.where(hazard > 0, hazard / np.expm1(hazard), 0.0) - 1
    excess = terms[..., None] * members.columns
    excess[at] += point.met[at]
    return point.score + np.einsum("rsm,rsmk->rk", members.weight, excess)


@np.errstate(all="ignore")
def bias(
    members: Members, found: Maximum, curve: Baseline, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Efron's coefficients less those of grouped times, and the ratio of their errors to his.

    The steps take Efron's information. The first falls short by as much as that is too large.
    `scale` is the mean weight of an individual.
    """
    moved = np.zeros(found.b.shape)
    if members.tied is None or not moved.size:
        return moved, np.ones(len(moved))

    def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("rjk,rk->rj", matrices, vectors)

    def size(step: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(step * times(found.point.information, step), axis=1) / scale)

    step = first = np.nan_to_num(times(found.bread, _score(members, found.point, curve)))
    moving = size(first) > _SLIGHT
    for _ in range(_TURNS):
        moved += step
        if not moving.any():
            break
        point = partial.evaluate(members, found.b + moved)
        step = times(found.bread, _score(members, point, partial.product_limit(members, point)[0]))
        moving &= size(step) > _SETTLED
        step = np.where(moving[:, None], step, 0.0)
    pull = times(found.point.information, moved)
    loss = np.nan_to_num(np.sum(pull * moved, axis=1) / np.sum(pull * first, axis=1))
    return -moved, np.sqrt(np.clip(loss, 1, _MOST_LOSS))
