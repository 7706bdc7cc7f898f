"""Each pair's or cluster's frailty, given what was seen of it."""

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.errors import InputError
from jaxbiv.estimation.record import Record
from jaxbiv.laws import Independent
from jaxbiv.laws.frailties import Frailty
from jaxbiv.models.univariate import Joint, after
from jaxbiv.parameters import Params
from jaxbiv.runtime.programs import run_once

if TYPE_CHECKING:
    import pandas as pd

# Stands for a hazard of 0, at which a stable frailty's derivatives are infinite.
_LEAST = 1e-200


def _log_moments(law: Frailty, p: Params, s: np.ndarray, order: int) -> np.ndarray:
    """The logs of Z's moments from 0 to `order`, given a hazard s survived, from its cumulants."""
    from scipy.special import gammaln, logsumexp

    mean, power, spread = law.cumulants(p, s)
    cumulants, moments = np.zeros((2, order + 1, len(s)))
    cumulants[0], factorials = np.log(mean), gammaln(np.arange(1, order + 1))[:, None]
    for j in range(1, order + 1):
        ways = factorials[j - 1] - factorials[:j] - factorials[:j][::-1]
        moments[j] = logsumexp(ways + cumulants[:j] + moments[:j][::-1], axis=0)
        cumulants[j] = cumulants[j - 1] + np.log((j - power) * spread)
    return moments


def _log_derivatives(law: Frailty, p: Params, s: np.ndarray, events: np.ndarray) -> np.ndarray:
    """log E[Z^j exp(-s Z)] for j = events, events + 1 and events + 2."""
    # Clusters with about as many events go together, so that a large one costs the others nothing.
    found, size = np.empty((3, len(s))), np.frexp(events + 2)[1]
    for rows in (size == own for own in np.unique(size)):
        orders = events[rows] + np.arange(3)[:, None]
        moments = _log_moments(law, {n: v[rows] for n, v in p.items()}, s[rows], orders.max())
        found[:, rows] = np.take_along_axis(moments, orders, 0)
    return found - np.exp(run_once(lambda p, s: law.to_clock(p, s, 0.0)[0], p, np.log(s)))


@assumes("A predicted frailty", COMPOSITE)
def table(record: Record) -> "pd.DataFrame":
    import pandas as pd

    record.require_estimates()
    model, data = record.model, record.data
    if not isinstance(model.law, Frailty):
        raise InputError(
            f"{model.law.name} has no frailty. Fit gamma_frailty, inverse_gaussian_frailty or "
            "stable_frailty."
        )
    law, local = model.law, model.at_rows(record.params, record.matrices)
    given = Joint(replace(model.form, law=Independent()), local)
    near, far = (
        np.array([-np.asarray(given.log_alone(k, after(data.side(k + 1)[end]))) for k in (0, 1)])
        for end in (0, 1)
    )
    exact = np.array([np.equal(*data.side(side)) for side in (1, 2)])
    closed = ~exact & np.isfinite(data.bounds[1::2])
    # Each member of a cluster of m is in m - 1 of its pairs.
    group = (
        np.unique(data.cluster, return_inverse=True)[1] if data.exchangeable else np.arange(data.n)
    )
    copies = (np.sqrt(1 + 8 * np.bincount(group)) - 1)[group] / 2
    cure = (
        "That needs whole clusters, and in those of three or more, exact or right-censored times."
    )
    refuse(
        (copies % 1 > 0) | ((copies > 1) & closed.any(axis=0)),
        "The frailty",
        "cannot be predicted",
        cure,
    )

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values.sum(axis=0) / copies)

    events, first = total(exact).round().astype(int), np.unique(group, return_index=True)[1]
    p = {own.name: np.broadcast_to(local.p[own.name], data.n)[first] for own in law.parameters}
    terms, signs = [], []
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        for corner in np.array(list(product([False, True], repeat=2)))[:, :, None]:
            s = np.maximum(total(np.where(corner & closed, far, near)), _LEAST)
            terms.append(_log_derivatives(law, p, s, events))
            signs.append((-1) ** corner.sum() * (total(corner & ~closed) == 0))
        scaled = np.where(np.array(signs)[:, None] != 0, np.exp(terms - terms[0][0]), 0.0)
        chance, mean, square = np.sum(np.array(signs)[:, None] * scaled, axis=0)
        # A stable frailty has no mean until some time has been survived.
        mean, square = (
            np.where(own / chance > 1e12, np.inf, own / chance) for own in (mean, square)
        )
        sd = np.where(np.isinf(mean), np.inf, np.sqrt(np.maximum(square - mean * mean, 0)))
    index = pd.RangeIndex(data.n, name="pair")
    if data.cluster is not None and (data.exchangeable or len(np.unique(data.cluster)) == data.n):
        index = pd.Index([data.cluster_names[i] for i in data.cluster[first]], name="cluster")
    return pd.DataFrame(
        {
            "frailty": mean,
            "sd": sd,
            "events": total(np.isfinite(data.bounds[1::2])).round().astype(int),
        },
        index,
    )
