"""One sample's posterior, for ArviZ."""

from typing import Any

import numpy as np

from jaxbiv.bayes.pointwise import logliks
from jaxbiv.bayes.record import Draws
from jaxbiv.errors import optional, warn

# Repeating the pairs may add this many log-likelihoods, which is 1 GB.
_MOST_ADDED = 2**27


def _repeated_logliks(record: Draws) -> np.ndarray | None:
    """As (chains, draws, pairs). ArviZ has no weights, so a pair stands as often as it counts."""
    weights = record.weights[record.weights > 0]
    if np.any(weights % 1):
        reason = "these weights are not whole numbers"
    elif (weights.sum() - len(weights)) * record.diverged.size > _MOST_ADDED:
        reason = f"{weights.sum():,.0f} repeated pairs are too many"
    else:
        loglik = np.hstack(list(logliks(record, record.thinned())))
        repeated = np.repeat(loglik, weights.astype(int), axis=1)
        return repeated.reshape(*record.diverged.shape[1:], -1)
    warn(
        f"ArviZ counts each pair once, and {reason}, so the log-likelihood is left out. "
        "Use this posterior's own loo and waic."
    )
    return None


def to_arviz(record: Draws, draws: dict[str, np.ndarray]) -> Any:
    arviz = optional("arviz", "arviz")
    record.require_draws()
    groups = {"posterior": draws, "sample_stats": {"diverging": record.diverged[0]}}
    if (loglik := _repeated_logliks(record)) is not None:
        groups["log_likelihood"] = {"pairs": loglik}
    options = {"dims": {"pairs": ["pair"]}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **options)
    return arviz.from_dict(groups, **options)
