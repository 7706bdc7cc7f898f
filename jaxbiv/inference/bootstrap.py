"""Resampled data sets, fitted by the batched solver in blocks of bounded memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.observation import ANY_CENSORING, COMPOSITE, LIKELIHOOD, Feature, assumes, has
from jaxbiv.data.pairs import Pairs
from jaxbiv.display import Part, Tabulated
from jaxbiv.errors import InputError, check_count, check_level, check_names, warn
from jaxbiv.estimation.batch import Batch, solve_all
from jaxbiv.estimation.record import Record, read_only
from jaxbiv.estimation.status import Status
from jaxbiv.inference.failed_refits import counted_values
from jaxbiv.inference.follow_up import observed_like
from jaxbiv.models.binding import Coded
from jaxbiv.models.model import joint_at
from jaxbiv.models.predictors import Matrices
from jaxbiv.parameters import Parameter
from jaxbiv.progress import waiting
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.runtime.streams import as_generator, as_key, folded
from jaxbiv.simulation.risks import under
from jaxbiv.simulation.schemes import Scheme
from jaxbiv.simulation.simulate import Source
from jaxbiv.simulation.truncation import outliving

if TYPE_CHECKING:
    import pandas as pd

#: The most samples in one bootstrap, and the most pairs in all of them.
MAX_REPLICATES, MAX_PAIRS = 1_000_000, 10_000_000_000
_BLOCK_PAIRS = 2_000_000
# The resampled design matrices that are held at one time have at most about this many entries.
_BLOCK_ENTRIES = 2**23
# Weights may stand for this many pairs, where each has to be drawn.
_MOST_REPEATED = 10_000_000


@under_standard_settings
@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Tabulated):
    """Refits of resampled data. Its arrays are read-only."""

    _public = ("params", "status", "failed", "stderr")

    _params: dict[str, np.ndarray]
    _status: np.ndarray
    _ranges: dict[str, Parameter]

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Each parameter's value in each refit. A refit that fails is never redrawn.

        Where a refit has no maximum, a parameter that runs off has that end of its range, which may
        be infinite. One that the refit does not determine is NaN.
        """
        return read_only(self._params)

    @property
    def status(self) -> np.ndarray:
        """The number of each refit's `Status`."""
        return read_only(self._status)

    @property
    def failed(self) -> int:
        """How many refits found no maximum."""
        return int(np.count_nonzero(self.status))

    @property
    def stderr(self) -> dict[str, float]:
        """Each parameter's standard deviation over the refits in which it is finite."""
        return {name: float(np.std(v[np.isfinite(v)], ddof=1)) for name, v in self.params.items()}

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The spread of the refits.

        Args:
            level: The intervals' level, between 0 and 1.

        Returns:
            By parameter: the `mean` and the `stderr` of its finite values, and the percentiles
            `lower` and `upper` of all refits. A value that is NaN counts outside both of those.
        """
        import pandas as pd

        check_level(level)
        mean = pd.Series({name: v[np.isfinite(v)].mean() for name, v in self.params.items()})
        lower, upper = self.percentiles((1 - level) / 2, list(self.params))
        columns = {"mean": mean, "stderr": self.stderr, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, mean.index).rename_axis("parameter")

    def percentiles(self, tail: float, names: Sequence[str]) -> np.ndarray:
        """The lower limits, and the upper ones, that leave `tail` of the refits outside each."""
        given = [(self._params[name], self._ranges[name]) for name in names]
        lower = [_percentile(values, tail, parameter.lower) for values, parameter in given]
        upper = [_percentile(values, 1 - tail, parameter.upper) for values, parameter in given]
        return np.array([lower, upper])

    @property
    def is_informative(self) -> bool:
        """Whether most refits converged or ran off, and enough converged to have a spread."""
        lost = ~np.isin(self._status, (Status.CONVERGED, Status.UNBOUNDED))
        return bool(2 * lost.sum() < len(lost) and len(lost) - self.failed > 1)

    def _parts(self) -> list[Part]:
        title = f"Bootstrap of {len(self.status):,} refits, of which {self.failed:,} failed"
        return [title, self.to_frame().rename(columns={"lower": "2.5%", "upper": "97.5%"})]


def _percentile(values: np.ndarray, share: float, unknown: float) -> float:
    """NumPy's percentile, for values that may be infinite, and with `unknown` in place of NaN."""
    values = np.where(np.isnan(values), unknown, values)
    for method in ("lower", "higher"):
        if np.isinf(neighbour := np.quantile(values, share, method=method)):
            return float(neighbour)
    return float(np.quantile(np.nan_to_num(values), share))


def _too_many_failures(status: np.ndarray, what: str) -> InputError:
    failed = status[status != 0]
    return InputError(
        f"{len(failed)} of {len(status)} bootstrap {what} failed, so the rest do not show how the "
        "estimates vary. Use a simpler model, or a method that refits no samples. The commonest "
        f"cause: {Status(int(np.bincount(failed).argmax())).message}"
    )


def check_failures(status: np.ndarray, what: str = "fits") -> None:
    """For a statistic that a failed refit lacks: warn of those, and refuse if half or more failed.

    It is mostly the extreme samples that fail, so the others are no fair sample of the whole.
    """
    if 2 * np.count_nonzero(status) >= len(status):
        raise _too_many_failures(status, what)
    if failed := np.count_nonzero(status):
        warn(
            f"{failed} of {len(status)} bootstrap {what} failed, and are left out. Those are often "
            "the extreme ones, so the spread may be wider."
        )


def check_replicates(replicates: int, n: int) -> int:
    count = check_count("replicates", replicates, 2, MAX_REPLICATES)
    if count * n > MAX_PAIRS:
        raise InputError(
            f"{count:,} samples of {n:,} pairs exceed the limit of {MAX_PAIRS:,} pairs in all. "
            f"Take at most {MAX_PAIRS // n:,} replicates."
        )
    return count


def _blocks(replicates: int, n: int) -> Iterator[tuple[int, int]]:
    size = max(_BLOCK_PAIRS // n, 1)
    for first in range(0, check_replicates(replicates, n), size):
        yield first, min(size, replicates - first)


@assumes("The pairs bootstrap", LIKELIHOOD)
def by_pairs(
    data: Pairs, matrices: Matrices, replicates: int, seed: int | Sequence[int]
) -> Iterator[Batch]:
    """Draw whole pairs with replacement. A pair of weight w stands for w pairs."""
    random, data = as_generator(seed), data.times_only
    for _, count in _blocks(replicates, data.n):
        if data.weights is None:
            drawn = random.integers(data.n, size=(count, data.n))
            entries = count * sum(a.size for a in matrices.values())
            for rows in np.array_split(drawn, min(1 + entries // _BLOCK_ENTRIES, count)):
                yield Batch(data.take(rows), {target: a[rows] for target, a in matrices.items()})
        else:
            total = np.sum(data.weights)
            counts = random.multinomial(round(total), data.weights / total, size=count)
            copies = data.take(np.broadcast_to(np.arange(data.n), counts.shape))
            yield Batch(copies.with_weights(counts * 1.0), matrices)


@assumes("The bootstrap of clusters", COMPOSITE)
def by_clusters(data: Pairs, matrices: Matrices, replicates: int, seed: int) -> Iterator[Batch]:
    """Draw whole clusters with replacement."""
    random, weights = as_generator(seed), np.ones(data.n) if data.weights is None else data.weights
    counted = np.bincount(data.cluster, weights) > 0
    for _, count in _blocks(replicates, data.n):
        drawn = np.zeros((count, len(counted)))
        drawn[:, counted] = random.multinomial(
            size := counted.sum(), np.full(size, 1 / size), count
        )
        copies = data.unclustered.take(np.broadcast_to(np.arange(data.n), (count, data.n)))
        yield Batch(copies.with_weights(drawn[:, data.cluster] * weights), matrices)


def of_samples(record: Record, samples: Iterator[Batch], i: int = 0) -> Bootstrap:
    """The refits of samples that were drawn for the record's replicate i."""
    model, values, statuses = record.model, [], []
    for sample in samples:
        found = solve_all(model, *sample, once=True, with_cov=False)
        values.append(counted_values(record, i, sample, found))
        statuses.append(found.status)
    status = np.concatenate(statuses)
    params = model.fill(dict(zip(model.free, np.concatenate(values).T, strict=True)))
    params = {name: np.full(len(status), value) for name, value in params.items()}
    return Bootstrap(params, status, model.parameters)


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


@assumes(
    "The parametric bootstrap with a scheme",
    ANY_CENSORING | {Feature.WEIGHTS, Feature.RISKS, Feature.UNORDERED},
    "With entry times, leave out censoring=.",
)
def by_scheme(record: Record, replicates: int, seed: int, scheme: Scheme) -> Iterator[Batch]:
    """Draw from the fitted model at the data's covariates, under the data's risks."""
    whole, own = unweighted(record), under(record.data.risks, scheme)
    source = Source.of(whole.model, whole.params, whole.data.n, own, Coded(whole.matrices))
    for first, count in _blocks(replicates, whole.data.n):
        yield Batch(source.pairs(as_key(seed), first, count), whole.matrices)


def _lifetimes(record: Record, seed: int, first: int, count: int) -> np.ndarray:
    """Of the fitted model at the data's covariates and entry times, as (2, count, pairs)."""
    model, key, coded = record.model, as_key(seed), Coded(record.matrices)
    if has(record.data, Feature.ENTRY):
        joint = joint_at(model, record.params, coded)
        return outliving(folded(key, first), joint, record.data.entries, count)
    source = Source.of(model, record.params, record.data.n, None, coded, latent=True)
    return np.array(source.pairs(key, first, count).bounds[::2])


@assumes("The parametric bootstrap", LIKELIHOOD - {Feature.UNORDERED})
def by_model(record: Record, replicates: int, seed: int) -> Iterator[Batch]:
    """Draw from the fitted model, and observe the draws as the data were."""
    whole, random = unweighted(record), as_generator(check_count("seed", seed, 0))
    for first, count in _blocks(replicates, whole.data.n):
        times = _lifetimes(whole, seed, first, count)
        yield Batch(observed_like(whole.model, whole.data, times, random), whole.matrices)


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
        resample = by_pairs if record.data.cluster is None else by_clusters
        samples = resample(record.data, record.matrices, replicates, seed)
    elif censoring is None:
        samples = by_model(record, replicates, seed)
    else:
        samples = by_scheme(record, replicates, seed, censoring)
    found = of_samples(record, samples)
    if not found.is_informative:
        raise _too_many_failures(found.status, "fits")
    return found
