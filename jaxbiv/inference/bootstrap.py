"""Resampled data sets, fitted by the batched solver in blocks of bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxbiv.data.observation import ANY_CENSORING, LIKELIHOOD, ONE_WAY, Feature, assumes, direction
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_count, check_names, warn
from jaxbiv.estimation.batch import Batch, solve_all
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays, named
from jaxbiv.estimation.status import Status
from jaxbiv.inference.product_limit import observed, product_limit, shares_censoring
from jaxbiv.models.binding import Coded
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Real
from jaxbiv.progress import waiting
from jaxbiv.simulation.schemes import Scheme
from jaxbiv.simulation.simulate import Source

_BLOCK_PAIRS = 2_000_000
# Weights may stand for this many pairs, where each has to be drawn.
_MOST_REPEATED = 10_000_000


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Refits of resampled data. Failed ones are NaN in `params`, and are never redrawn."""

    params: dict[str, np.ndarray]
    status: np.ndarray

    @property
    def failed(self) -> int:
        return int(np.count_nonzero(self.status))

    @property
    def stderr(self) -> dict[str, float]:
        return {name: float(np.std(v[self.status == 0], ddof=1)) for name, v in self.params.items()}


def mostly_failed(status: np.ndarray) -> bool:
    return 2 * len(status[status != 0]) >= len(status)


def check_failures(status: np.ndarray, what: str = "fits") -> None:
    """Warn of failed refits, and refuse if half or more failed.

    It is mostly the extreme samples that fail, so the others are no fair sample of the whole.
    """
    failed = status[status != 0]
    if not len(failed):
        return
    count = f"{len(failed)} of {len(status)} bootstrap {what} failed"
    if mostly_failed(status):
        raise InputError(
            f"{count}, so the rest do not show how the estimates vary. Use a simpler model, or "
            f"a method that refits no samples. The commonest cause: "
            f"{Status(int(np.bincount(failed).argmax())).message}"
        )
    warn(
        f"{count}, and are left out. Those are often the extreme ones, so the spread may be wider."
    )


def _blocks(replicates: int, n: int) -> Iterator[tuple[int, int]]:
    size = max(_BLOCK_PAIRS // n, 1)
    for first in range(0, check_count("replicates", replicates, 2), size):
        yield first, min(size, replicates - first)


@assumes(
    "The pairs bootstrap",
    LIKELIHOOD - {Feature.FRACTIONS},
    "It draws whole pairs, so each weight must be a count. For a fit, use method='sandwich'.",
)
def by_pairs(
    data: Pairs, matrices: Matrices, replicates: int, seed: int | Sequence[int]
) -> Iterator[Batch]:
    """Draw whole pairs with replacement. A pair of weight w stands for w pairs."""
    random, data = np.random.default_rng(seed), data.times_only
    for _, count in _blocks(replicates, data.n):
        if data.weights is None:
            rows = random.integers(data.n, size=(count, data.n))
            yield Batch(data.take(rows), {target: a[rows] for target, a in matrices.items()})
        else:
            total = np.sum(data.weights)
            counts = random.multinomial(round(total), data.weights / total, size=count)
            copies = data.take(np.broadcast_to(np.arange(data.n), counts.shape))
            yield Batch(copies.with_weights(counts * 1.0), matrices)


def refitted(model: Structure, samples: Iterator[Batch]) -> Arrays:
    fits = [solve_all(model, *sample, once=True) for sample in samples]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *fits)


def unweighted(record: Record) -> Record:
    """The record with each pair repeated as often as its whole-number weight says."""
    if record.data.weights is None:
        return record
    counts = np.asarray(record.data.weights).astype(int)
    check_count(
        "The number of pairs to simulate", counts.sum(), 1, max(_MOST_REPEATED, len(counts))
    )
    rows = np.repeat(np.arange(record.data.n), counts)
    data = record.data.take(rows).with_weights(None)
    return replace(record, data=data, matrices={k: a[rows] for k, a in record.matrices.items()})


def _censoring_times(time: np.ndarray, event: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A censored unit keeps its time. Another draws one from the censoring times' Kaplan-Meier
    estimate, given that it is no earlier than its event (Davison and Hinkley 1997, 3.5).
    """
    steps = product_limit(time, ~event, np.ones(len(time)))
    place = np.searchsorted(-steps.survival, -u * steps.before(time), "right")
    drawn = np.r_[steps.times, np.inf][place]
    return np.where(event, drawn, time)


def _censored_like(data: Pairs, complete: Pairs, sign: int, random: np.random.Generator) -> Pairs:
    sides = [observed(data, side, sign) for side in (1, 2)]
    u = 1 - random.random((len(complete.lower1), 2, data.n))
    if shares_censoring(*sides[0], *sides[1]):
        (t1, d1), (t2, d2) = sides
        limits = [_censoring_times(np.maximum(t1, t2), d1 & d2, u[:, 0])] * 2
    else:
        limits = [_censoring_times(*side, u[:, k]) for k, side in enumerate(sides)]
    bounds: list[Real] = []
    for t, limit in zip((sign * complete.lower1, sign * complete.lower2), limits, strict=True):
        near, far = sign * np.minimum(t, limit), sign * np.where(t > limit, np.inf, t)
        bounds += [near, far] if sign > 0 else [far, near]
    return replace(Pairs(*bounds), kinds=frozenset({"right" if sign > 0 else "left"}))


@assumes(
    "The parametric bootstrap with a scheme",
    ANY_CENSORING | {Feature.WEIGHTS},
    "Use the pairs bootstrap, or with fractional weights method='sandwich'.",
)
def by_scheme(record: Record, replicates: int, seed: int, scheme: Scheme | None) -> Iterator[Batch]:
    """Draw from the fitted model at the data's covariates."""
    whole = unweighted(record)
    source = Source.of(whole.model, whole.params, whole.data.n, scheme, Coded(whole.matrices))
    for first, count in _blocks(replicates, whole.data.n):
        yield Batch(source.pairs(jax.random.key(seed), first, count), whole.matrices)


@assumes(
    "The parametric bootstrap",
    ONE_WAY | {Feature.WEIGHTS},
    "Use the pairs bootstrap, or say how the censoring came about, as with "
    "censoring=jb.censoring.Periodic(...). With fractional weights, use method='sandwich'.",
)
def by_model(record: Record, replicates: int, seed: int) -> Iterator[Batch]:
    """As `by_scheme`, censored as the data are."""
    data, random = unweighted(record).data, np.random.default_rng(seed)
    for complete, matrices in by_scheme(record, replicates, seed, None):
        yield Batch(_censored_like(data, complete, direction(data, 1, 2) or 1, random), matrices)


@waiting("Fitting bootstrap samples")
def refits(
    record: Record,
    replicates: int = 1000,
    kind: str = "pairs",
    seed: int = 0,
    censoring: Scheme | None = None,
) -> Bootstrap:
    """Bootstrap one sample's maximum likelihood fit."""
    record.require_estimates()
    check_names("kind of bootstrap", [kind], ["pairs", "parametric"])
    if kind == "pairs" and censoring is not None:
        raise InputError(
            "Resampled pairs keep their own censoring. Remove censoring=, or use the parametric "
            "bootstrap."
        )
    if kind == "pairs":
        samples = by_pairs(record.data, record.matrices, replicates, seed)
    elif censoring is None:
        samples = by_model(record, replicates, seed)
    else:
        samples = by_scheme(record, replicates, seed, censoring)
    found = named(record.model, refitted(record.model, samples), np)
    check_failures(found.status)
    return Bootstrap(found.params, found.status)
