"""Simulated, censored samples. A replicate depends only on the key and on its own index."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.data.covariates import Covariates, CovariateSource
from jaxbiv.data.deferred import HEAD, Deferred, Drawn
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_count, warn
from jaxbiv.models.binding import AtCovariates, Coded, bind
from jaxbiv.models.clocks import draw_times
from jaxbiv.models.model import MAX_PAIRS, Model, check_model
from jaxbiv.models.own import refresh
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Params, Real
from jaxbiv.progress import waiting
from jaxbiv.runtime.chunks import in_chunks
from jaxbiv.runtime.forward import with_fast_math
from jaxbiv.runtime.plan import Plan, padded_size, pass_work
from jaxbiv.runtime.programs import program, run_once
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.runtime.streams import as_key, uniforms
from jaxbiv.runtime.tracing import arrays_for, is_traced
from jaxbiv.simulation import fractions
from jaxbiv.simulation.samplers import Sampled, Sampler, as_covariates
from jaxbiv.simulation.schemes import Scheme, check_scheme

# The law's streams come first.
_CENSORING_STREAM = 16


def _observed_as(scheme: Scheme | None) -> dict[str, Any]:
    """The fields of `Pairs` that say how its times are seen."""
    return {"kinds": scheme.kinds, "risks": scheme.risks} if scheme else {"kinds": frozenset()}


@program("the sampler of pairs", 3, small="exact", large="exact")
def draw(
    scheme: Scheme | None,
    n: int,
    plan: Plan,
    model: Structure,
    key: Real,
    indices: Real,
    numbers: Real,
    matrices: Matrices,
) -> Drawn:
    """The replicates `indices`, with n pairs each. A larger n only appends pairs.

    `numbers` are the model's parameters in order, how many of the pairs are the sample's, and each
    side's censoring scale.
    """
    keys = jax.vmap(partial(jax.random.fold_in, key))(indices)
    own = uniforms(keys, model.law.uniforms, n)
    streams = 0 if scheme is None else 1 if scheme.common else 2
    extra = uniforms(keys, streams, n, _CENSORING_STREAM)

    def observed(own: Real, extra: Real, numbers: Real, matrices: Matrices) -> list[Real]:
        p = dict(zip(model.parameters, numbers, strict=False))
        bounds: list[Real] = []
        for k, t in enumerate(draw_times(model, model.at_rows(p, matrices), own)):
            bounds += scheme.observe(t, numbers[k - 2], extra[k % streams]) if scheme else (t, t)
        return bounds

    bounds = with_fast_math(observed, own, extra, numbers, matrices, native=plan.native)
    counted = (jnp.arange(n) < numbers[-3])[None]
    if scheme:
        bounds = scheme.ended(bounds, numbers[-2:], counted)
    # As the solver takes them: the pairs beyond the sample repeat its first, and have no weight.
    bounds = [jnp.where(counted, b, b[:, :1]) for b in bounds]
    weights = jnp.broadcast_to(jnp.where(counted, 1.0, 0.0), bounds[0].shape)
    pairs = replace(Pairs(*bounds), weights=weights, **_observed_as(scheme))
    return Drawn(pairs, jnp.stack([b[:, :HEAD] for b in bounds]))


@dataclass(frozen=True)
class Source:
    """One setting to draw samples from, checked and calibrated once."""

    model: Model
    truth: Params
    numbers: Real
    n: int
    scheme: Scheme | None
    covariates: Covariates | Coded | Sampled | None

    @classmethod
    def of(
        cls,
        model: Model,
        params: Params,
        n: int,
        scheme: Scheme | None,
        covariates: AtCovariates | Sampler,
        *,
        released_scales: bool = False,
        latent: bool = False,
    ) -> Source:
        """`released_scales` asks for release 0.1's censoring, even where it missed its fraction.

        `latent` allows infinite times, which the caller will censor.
        """
        check_model(model)
        refresh(model)
        n = check_count("n", n)
        check_scheme(scheme)
        sampled = Sampled(covariates, n) if callable(covariates) else None
        rows: Covariates | Coded | None
        if callable(covariates):
            typical = run_once(lambda key: covariates(key, fractions.QUANTILES), as_key(0))
            rows = Covariates.of(typical, (fractions.QUANTILES,))
        else:
            rows = (
                covariates
                if isinstance(covariates, Coded | None)
                else Covariates.of(covariates, (n,))
            )
        model, matrices = bind(model, rows, params)
        p = model.complete(model.at_tau(params), matrices)
        if any(np.ndim(value) for value in p.values()):
            raise InputError("Each true value must be one number. For a grid of them, use study.")
        if scheme is None or not scheme.is_solved_for:
            scales = np.zeros(2) if scheme is None else scheme.scales(n)
        elif released_scales:
            scales = fractions.released_scales(model, scheme, p, matrices)
        else:
            scales = fractions.scales(model, scheme, p, matrices, sampled)
        if not latent:
            fractions.check_cure(model, scheme, p, matrices, scales, n)
        xp = arrays_for(p, scales)
        # Under `jit`, a fraction that cannot be met has no scale, and then gives no times.
        numbers = xp.where(xp.isnan(scales).any(), np.nan, xp.hstack([*p.values(), n, scales]))
        return cls(model, p, numbers, n, scheme, sampled or rows)

    def with_released_scales(self) -> Source:
        own = self.covariates
        given = own.sampler if isinstance(own, Sampled) else own
        return Source.of(self.model, self.truth, self.n, self.scheme, given, released_scales=True)

    def covariates_of(self, key: Real, indices: Real) -> Covariates | Coded | None:
        own = self.covariates
        return own(key, indices) if isinstance(own, Sampled) else own

    def padded(
        self,
        plan: Plan,
        key: Real,
        indices: Real,
        size: int,
        matrices: Matrices,
        device: jax.Device | None,
    ) -> Drawn:
        """Replicates on the device, with `size` pairs of which the first n are the sample's."""
        rows = np.minimum(np.arange(size), self.n - 1)
        matrices = jax.tree.map(lambda a: a[..., rows, :].reshape(-1, size, a.shape[-1]), matrices)
        arguments = plan.placed((self.model.bare, key, indices, self.numbers, matrices), device)
        return draw(self.scheme and self.scheme.without_numbers, size, plan, *arguments)

    def pairs(self, key: Real, first: int, count: int, *, defer: bool = False) -> Pairs:
        """The replicates from `first` on, as a batch. With `defer`, they stay on the device."""
        indices = np.arange(first, first + count)
        given = self.covariates_of(key, indices)
        matrices = bind(self.model, given)[1]
        covariates = None if isinstance(given, Coded) else given
        if is_traced(key, self.numbers, matrices):
            drawn = self.padded(Plan.choose(), key, indices, self.n, matrices, None).pairs
            return replace(drawn, covariates=covariates, weights=None)
        size = padded_size(self.n, batch=True)
        # No program is named, so the same call always runs the same way and gives the same bits.
        plan = Plan.choose().for_work(2 * pass_work(size, count, False))

        def part(rows: slice, chunk: int, device: jax.Device | None) -> Drawn:
            own = np.minimum(np.arange(rows.start, rows.start + chunk), rows.stop - 1)
            columns = jax.tree.map(lambda a: a[own] if a.ndim == 3 else a, matrices)
            return self.padded(plan, key, indices[own], size, columns, device)

        def cut(rows: slice, chunk: int, device: jax.Device | None) -> Pairs:
            drawn = jax.device_get(part(rows, chunk, device).pairs.with_weights(None))
            return jax.tree.map(lambda a: a[:, : self.n], drawn)

        def whole() -> Pairs:
            chunk = 1 if count == 1 and plan.interpreted else plan.chunk(size, count)
            return in_chunks(cut, count, chunk, plan.workers())

        if defer and not plan.interpreted:
            pairs = Deferred((count, self.n), part, whole).pairs()
            return replace(pairs, covariates=covariates, **_observed_as(self.scheme))
        return replace(whole(), covariates=covariates)


@waiting("Simulating")
@under_standard_settings
def simulate(
    key: Real,
    model: Model,
    truth: Params,
    n: int,
    replicates: int | None = None,
    censoring: Scheme | None = None,
    covariates: CovariateSource | Sampler | None = None,
) -> Pairs:
    """Draw one censored sample from a model, or a batch of them.

    A replicate depends only on the key and on its own index, so asking for more keeps the first.

    Args:
        key: A JAX key, or a whole-number seed.
        model: A model from `jaxbiv.model`.
        truth: One number for each free parameter, by name. "tau" may stand in for the dependence
            parameter.
        n: The number of pairs in a sample.
        replicates: The number of samples in a batch, or None for a single sample.
        censoring: A scheme from `jaxbiv.censoring`, or None for complete data.
        covariates: A fixed design of n rows; distributions as text, such as {"x": "normal(0, 1)"},
            "uniform(0, 1)" or "bernoulli(0.5)"; or a JAX function `(key, n)` that gives a dict of
            numeric columns. The last two are drawn afresh for each replicate.

    Returns:
        `Pairs` with the shape (n,), or (replicates, n).

    Example:
        >>> model = jb.model("clayton", "exponential")
        >>> truth = {"rate1": 1.0, "rate2": 2.0, "tau": 0.5}
        >>> jb.simulate(0, model, truth, 50, censoring=jb.censoring.Fixed(1.0)).shape
        (50,)
        >>> jb.simulate(0, model, truth, 50, replicates=3).shape
        (3, 50)
    """
    count = 1 if replicates is None else check_count("replicates", replicates)
    check_count(
        "n times replicates (study has no such limit)", check_count("n", n) * count, 1, MAX_PAIRS
    )
    batch = Source.of(model, truth, n, censoring, as_covariates(covariates)).pairs(
        as_key(key), 0, count
    )
    if (
        model.any_cure
        and not is_traced(batch)
        and np.any(endless := np.isposinf(batch.bounds[::2]).any(axis=(0, 2)))
    ):
        warn(
            f"In {endless.sum()} of {count} samples fewer units ever fail than the scheme waits "
            "for. Their other times are infinite, and they cannot be fitted. Wait for fewer events."
        )
    return batch if replicates is not None else batch.replicate(0)
