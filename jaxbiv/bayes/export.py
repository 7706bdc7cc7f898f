"""One sample's posterior, for ArviZ."""

from typing import Any

import numpy as np

from jaxbiv.bayes.pointwise import logliks
from jaxbiv.bayes.record import Draws
from jaxbiv.errors import InputError, optional

# Repeating the pairs may add this many log-likelihoods, which is 1 GB.
_MOST_ADDED = 2**27
#: The most log-likelihoods, one for each draw and pair, that are handed over. They take 4 GB.
MAX_LOGLIKS = 500_000_000


def _with_logliks(record: Draws, groups: dict[str, dict[str, np.ndarray]]) -> None:
    """ArviZ has no weights, so a pair stands in its log-likelihood as often as it counts.

    Where that cannot be done the values lie in another group, which its loo does not read.
    """
    weights, draws = record.weights[record.weights > 0], record.diverged.size
    if len(weights) * draws > MAX_LOGLIKS:
        raise InputError(
            f"{len(weights):,} pairs and {draws:,} draws give too many log-likelihoods, and the "
            f"limit is {MAX_LOGLIKS:,}. Pass log_likelihood=False."
        )
    loglik = np.hstack(list(logliks(record, record.thinned())))
    loglik = loglik.reshape(*record.diverged.shape[1:], -1)
    if (weights.sum() - len(weights)) * draws > _MOST_ADDED:
        groups["sample_stats"]["unweighted_log_likelihood"] = loglik
        groups["constant_data"] = {"weights": weights}
    else:
        groups["log_likelihood"] = {"pairs": np.repeat(loglik, weights.astype(int), axis=-1)}


def to_arviz(record: Draws, draws: dict[str, np.ndarray], log_likelihood: bool) -> Any:
    arviz = optional("arviz", "arviz")
    record.require_draws()
    is_tree = not arviz.__version__.startswith("0.")
    # From version 1 the container is a tree, in whose names a slash would start a branch.
    slash = "÷" if is_tree else "/"
    groups = {
        "posterior": {name.replace("/", slash): values.copy() for name, values in draws.items()},
        "sample_stats": {"diverging": record.diverged[0].copy()},
    }
    if log_likelihood:
        _with_logliks(record, groups)
    dims = {name: ["pair"] for name in ("pairs", "unweighted_log_likelihood", "weights")}
    return arviz.from_dict(groups, dims=dims) if is_tree else arviz.from_dict(**groups, dims=dims)
