"""Lifetimes of pairs that are in the data because both sides outlived their entry times."""

import jax
import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.models import measures
from jaxbiv.models.univariate import Joint, after
from jaxbiv.parameters import Real
from jaxbiv.runtime.streams import folded

_AT_ONCE = 2**16
# Pairs are drawn until they outlive their entries, which may take this many draws for each.
_MOST_TRIES = 10_000


def outliving(key: Real, joint: Joint, entries: np.ndarray, count: int) -> np.ndarray:
    """Draws of shape (2, count, pairs), given that each side outlives its row of `entries`."""
    chance = np.asarray(measures.chance(after, joint, *entries))
    with np.errstate(divide="ignore"):
        refuse(
            (np.mean(1 / chance) > _MOST_TRIES) & (1 / chance > _MOST_TRIES),
            "The entry time",
            f"is one that under 1 in {_MOST_TRIES:,} pairs of the fitted model would reach",
            "Such pairs cannot be simulated. Check them, or use the pairs bootstrap.",
        )
    n = len(chance)
    times, done, turn = np.empty((2, count, n)), np.zeros(n, int), 0
    while np.any(done < count):
        # Each row gets a share of the draws in proportion to what it still needs.
        needs = np.cumsum((count - done) / chance)
        rows = np.searchsorted(needs, (np.arange(_AT_ONCE) + 0.5) / _AT_ONCE * needs[-1])
        local = jax.tree.map(lambda a, rows=rows: a[rows] if np.ndim(a) else a, joint.local)
        own = measures.sample(_AT_ONCE, joint._replace(local=local), folded(key, turn))
        drawn = np.asarray(own).T
        kept = np.all(drawn > entries[:, rows], axis=0)
        rows, drawn = rows[kept], drawn[:, kept]
        place = done[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
        used = place < count
        times[:, place[used], rows[used]] = drawn[:, used]
        done, turn = done + np.bincount(rows[used], minlength=n), turn + 1
    return times
