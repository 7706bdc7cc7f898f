"""Resampled data sets, fitted by the batched solver in blocks of bounded memory."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.diagnostics.nonparametric import direction, observed, product_limit, shares_censoring
from jaxbiv.errors import InputError, check_count
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.solver import Arrays
from jaxbiv.models.structure import Structure, Triple
from jaxbiv.results.estimates import Estimates
from jaxbiv.simulation.simulate import Source

_BLOCK_PAIRS = 2_000_000
Resamples = Iterator[tuple[Pairs, Triple]]


def _blocks(replicates: int, n: int) -> Iterator[tuple[int, int]]:
    size = max(_BLOCK_PAIRS // n, 1)
    for first in range(0, check_count("replicates", replicates, 2), size):
        yield first, min(size, replicates - first)


def by_pairs(data: Pairs, design: Triple, replicates: int, seed: Any) -> Resamples:
    """Draw whole pairs with replacement. A pair of weight w stands for w pairs."""
    random, data = np.random.default_rng(seed), data.times_only
    for _, count in _blocks(replicates, data.n):
        if data.weights is None:
            rows = random.integers(data.n, size=(count, data.n))
            yield data.take(rows), tuple(None if a is None else a[rows] for a in design)
        else:
            total = np.sum(data.weights)
            counts = random.multinomial(max(round(total), 1), data.weights / total, size=count)
            copies = data.take(np.broadcast_to(np.arange(data.n), counts.shape))
            yield replace(copies, weights=counts * 1.0), design


def refitted(model: Structure, samples: Resamples) -> Arrays:
    fits = [solve_all(model, *sample) for sample in samples]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *fits)


def unweighted(data: Pairs) -> Pairs:
    """The data with each pair repeated as often as its weight says."""
    if data.weights is None:
        return data
    if np.any(data.weights % 1):
        raise InputError(
            "Simulating these data needs whole-number weights: use the pairs bootstrap."
        )
    return replace(data.take(np.repeat(np.arange(data.n), data.weights.astype(int))), weights=None)


def _censoring_times(time: np.ndarray, event: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A censored unit keeps its time. Another draws one from the censoring times' Kaplan-Meier
    estimate, given that it is no earlier than its event (Davison and Hinkley 1997, 3.5).
    """
    times, _, _, curve = product_limit(time, ~event, np.ones(len(time)))
    reached = np.r_[1.0, curve][np.searchsorted(times, time)]
    drawn = np.r_[times, np.inf][np.searchsorted(-curve, -u * reached, "right")]
    return np.where(event, drawn, time)


def _censored_like(data: Pairs, complete: Pairs, sign: int, random: np.random.Generator) -> Pairs:
    sides = [observed(data, side, sign) for side in (1, 2)]
    u = 1 - random.random((len(complete.lower1), 2, data.n))
    if shares_censoring(*sides[0], *sides[1]):
        (t1, d1), (t2, d2) = sides
        limits = [_censoring_times(np.maximum(t1, t2), d1 & d2, u[:, 0])] * 2
    else:
        limits = [_censoring_times(*side, u[:, k]) for k, side in enumerate(sides)]
    bounds: list[Any] = []
    for t, limit in zip((sign * complete.lower1, sign * complete.lower2), limits, strict=True):
        near, far = sign * np.minimum(t, limit), sign * np.where(t > limit, np.inf, t)
        bounds += [near, far][::sign]
    return replace(Pairs(*bounds), kinds=frozenset({"right" if sign > 0 else "left"}))


def by_model(fitted: Estimates, replicates: int, seed: int, censoring: Any = None) -> Resamples:
    """Draw from the fitted model at the data's covariates, censored as the data are."""
    data = unweighted(fitted.data)
    sign = direction(data, 1, 2)
    if data.entry1 is not None:
        raise InputError("Data with entry times cannot be simulated: use the pairs bootstrap.")
    if censoring is None and sign is None:
        raise InputError(
            "These data do not show how their intervals came about. Pass a scheme, such as "
            "censoring=jb.censoring.Periodic(...), or use the pairs bootstrap."
        )
    source = Source.of(fitted.model, fitted.params, data.n, censoring, data.covariates)
    design = fitted.model.with_covariates(data.covariates)[1]
    random = np.random.default_rng(seed)
    for first, count in _blocks(replicates, data.n):
        drawn = source.pairs(jax.random.key(seed), first, count).times_only
        yield drawn if censoring else _censored_like(data, drawn, sign or 1, random), design
