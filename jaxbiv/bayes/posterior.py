"""`posterior` and `posterior_batch`: the host's checks and scheduling around the sampler."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxbiv.bayes import priors as prior_checks
from jaxbiv.bayes.priors import Centred
from jaxbiv.bayes.record import Draws
from jaxbiv.bayes.results import BatchPosterior, Posterior
from jaxbiv.bayes.sampler import SEGMENT, Prepared, Recipe, advance, begin, prepare
from jaxbiv.data.observation import LIKELIHOOD, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_count, check_flag, check_names, warn
from jaxbiv.estimation.batch import as_batch, pad, solve_all
from jaxbiv.estimation.posing import name_impossible_rows, posed
from jaxbiv.estimation.status import Status
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.parameters import Real
from jaxbiv.progress import progress_bar
from jaxbiv.public import described
from jaxbiv.runtime.choice import TURNS
from jaxbiv.runtime.chunks import in_chunks, padded
from jaxbiv.runtime.plan import Plan, padded_size, pass_work
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.runtime.streams import as_key

MAX_CHAINS, MAX_DRAWS = 10_000, 10_000_000
#: The most steps of one posterior's chains, and the most numbers that a call holds, in 4 GB.
MAX_STEPS, MAX_VALUES = 1_000_000_000, 500_000_000


@dataclass(frozen=True)
class Settings:
    draws: int = 1000
    chains: int = 4
    warmup: int = 500
    sampler: str = "nuts"
    target_accept: float = 0.8
    thin: int | None = None

    def __post_init__(self) -> None:
        check_names("sampler", [self.sampler], ["nuts", "metropolis"])
        chains = check_count("chains", self.chains, 1, MAX_CHAINS)
        draws = check_count("draws", self.draws, 8, MAX_DRAWS)
        warmup = check_count("warmup", self.warmup, 1, MAX_DRAWS)
        steps = chains * (warmup + draws) * check_count("thin", self.steps)
        check_count("The number of steps, chains x (warmup + draws) x thin,", steps, 1, MAX_STEPS)
        if not isinstance(self.target_accept, float) or not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")

    @property
    def steps(self) -> int:
        """Steps for each draw that is kept."""
        return self.thin if self.thin is not None else 1 if self.sampler == "nuts" else 20

    @property
    def segments(self) -> int:
        return -(-(self.warmup + self.draws) // SEGMENT)


@assumes("The posterior", LIKELIHOOD)
def sample(
    model: Model,
    checked: prior_checks.Checked,
    settings: Settings,
    data: Pairs,
    matrices: Matrices,
    key: Real,
    first: int = 0,
    tick: Callable[[int], None] = lambda _: None,
) -> Draws:
    """Sample every replicate. Its draws follow from the key and `first` plus its index."""
    plan, single = Plan.choose(), len(data.shape) == 1
    chains = int(settings.chains) * (1 if single else data.shape[0])
    check_count(
        "The number of values, replicates x chains x (warmup + draws) x parameters,",
        chains * int(settings.warmup + settings.draws) * len(model.free),
        0,
        MAX_VALUES,
    )
    stated = model.for_bare(checked.priors)
    centred = {name: prior for name, prior in stated.items() if isinstance(prior, Centred)}
    priors = {name: prior for name, prior in stated.items() if name not in centred}
    recipe = Recipe(
        model.singling_out(checked.priors).bare,
        tuple(replace(p, name=model.bare_names[p.name]) for p in checked.narrowed),
        tuple(centred.items()),
        settings.sampler,
        settings.warmup,
        settings.steps,
    )
    batch = as_batch(data, matrices)
    count, n = batch.data.shape[0], padded_size(data.n, batch=True)
    # A chain magnifies the last digit, so the way that its start is found must not vary.
    first_plan = plan.for_work(TURNS * pass_work(n, count, True))
    fits = solve_all(model, data, matrices) if centred else None
    centres = np.zeros((count, len(model.free))) if fits is None else fits.last

    def prepared(rows: slice, chunk: int, device: jax.Device) -> Prepared:
        part = pad(batch, rows, chunk, n)
        means = padded(centres[rows], chunk, centres.shape[1])
        return prepare(first_plan, *first_plan.placed((recipe, priors, *part, means), device))

    def run(rows: slice, chunk: int, device: jax.Device) -> list[np.ndarray]:
        lanes = np.minimum(np.arange(rows.start, rows.start + chunk), rows.stop - 1)
        which, chain = np.divmod(lanes, settings.chains)
        own = jax.tree.map(lambda a: a[which], (targets, white))
        given = jax.device_put((recipe, priors, *own, np.float64(settings.target_accept)), device)
        starts = jax.device_put((key, first + which, chain, peak[which]), device)
        states, kept = jax.device_put(begin(given[0], *starts, given[-1]), device), []
        for _ in range(settings.segments):
            states, *segment = advance(plan, *given, states)
            kept.append(jax.device_get(segment))
            tick(SEGMENT * (rows.stop - rows.start))
        wanted = slice(settings.warmup, settings.warmup + settings.draws)
        return [np.concatenate(parts, axis=1)[:, wanted] for parts in zip(*kept, strict=True)]

    def width(own: Plan, lanes: int) -> int:
        return own.chunk(n, lanes) if own.is_wide else 1

    targets, white, peak, refused, start = in_chunks(
        prepared, count, width(first_plan, count), first_plan.workers()
    )
    found = in_chunks(
        run, count * settings.chains, width(plan, count * settings.chains), plan.workers()
    )
    draws, diverged = (a.reshape(count, settings.chains, *a.shape[1:]) for a in found)
    # Priors of the user's own can stand in for events, but the defaults take their unit from them.
    refused = np.where(
        (refused == Status.NO_EVENTS) & (len(priors) == len(model.free)), -1, refused
    )
    moved = (np.ptp(draws, axis=2) > 0).all(axis=(1, 2)) & np.isfinite(draws).all(axis=(1, 2, 3))
    status = np.select(
        [refused >= 0, ~np.isfinite(peak), ~moved],
        [refused, Status.INVALID_INPUT, Status.NOT_MIXED],
        0,
    )
    status = status if fits is None else np.where(fits.status == 0, status, fits.status)
    if single and status[0] == Status.INVALID_INPUT:
        name_impossible_rows(model, data, matrices, start[0])
    draws = np.where(status[:, None, None, None] == 0, np.moveaxis(draws, 3, 1), np.nan)
    again = partial(sample, model, checked, settings)
    return Draws(model, data, matrices, draws, diverged, status, again)


def _run(
    model: Model,
    data: Pairs,
    priors: prior_checks.Stated | None,
    seed: int | jax.Array,
    progress: bool | None,
    options: Mapping[str, Any],
    batch: bool,
) -> Draws:
    check_names("option", options, vars(Settings()))
    settings = replace(Settings(), **options)
    progress = None if progress is None else check_flag("progress", progress)
    model, matrices = posed(model, data, batch, priors)
    checked = prior_checks.checked(model, priors or {})
    total = settings.chains * settings.segments * SEGMENT * (data.shape[0] if batch else 1)
    with progress_bar("Sampling", total, progress) as tick:
        return sample(model, checked, settings, data, matrices, as_key(seed), tick=tick)


_with_shared_arguments = described(
    model="A model from `jaxbiv.model`.",
    priors="A dict by parameter name, of NumPyro distributions, `bayes.Centred` priors or text "
    'such as "gamma(1, 1)". One text or `Centred` serves for all. Parameters left out get weak '
    "defaults that no unit of time or of a covariate changes.",
    seed="A whole number, or a JAX key.",
    progress="Whether to show a progress bar; by default, on a terminal.",
    options="`draws` (1000) and `warmup` (500) for each of `chains` (4); `sampler`, "
    '"nuts" (the default) or "metropolis"; `target_accept` (0.8) for NUTS; and `thin`, the steps '
    "for each draw (1 for NUTS, 20 for Metropolis).",
)


@under_standard_settings
@_with_shared_arguments
def posterior(
    model: Model,
    data: Pairs,
    priors: prior_checks.Stated | None = None,
    *,
    seed: int | jax.Array = 0,
    progress: bool | None = None,
    **options: Any,
) -> Posterior:
    """Sample the posterior of one data set. Poor mixing and divergences warn.

    Args:
        data: One sample.

    Returns:
        A `Posterior`, with `draws`, `summary`, `predict` and the criteria `dic`, `waic` and `loo`.

    Example:
        >>> model = jb.model("clayton", "exponential")
        >>> post = jb.posterior(model, jb.datasets.diabetic(), {"theta": "gamma(1, 1)"})
        >>> print(post.converged, post.draws["theta"].shape)
        True (4, 1000)
    """
    result = Posterior(_run(model, data, priors, seed, progress, options, batch=False))
    for concern in result.concerns():
        warn(concern)
    return result


@under_standard_settings
@_with_shared_arguments
def posterior_batch(
    model: Model,
    data: Pairs,
    priors: prior_checks.Stated | None = None,
    *,
    seed: int | jax.Array = 0,
    progress: bool | None = None,
    **options: Any,
) -> BatchPosterior:
    """Sample the posterior of every replicate of a batch. Poor mixing does not warn.

    Args:
        data: A batch, with the shape (replicates, pairs).

    Returns:
        A `BatchPosterior`, in which each replicate has its draws, diagnostics and `status`.
    """
    return BatchPosterior(_run(model, data, priors, seed, progress, options, batch=True))
