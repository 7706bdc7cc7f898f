"""A study's derived quantities, over rows of parameters."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.errors import InputError
from jaxbiv.estimation.record import Record
from jaxbiv.inference import delta, prediction
from jaxbiv.inference.prediction import Observed, Prediction
from jaxbiv.inference.quantities import SCALES
from jaxbiv.inference.regions import Found, Region
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.runtime.fresh import Fresh, Trace
from jaxbiv.runtime.programs import program
from jaxbiv.runtime.tracing import open_jaxpr
from jaxbiv.studies.methods import Methods

# Rows are padded to one of these sizes, so that few programs serve all blocks.
_SIZES = (1, 16, 256, 4096)


class Derived(NamedTuple):
    #: Takes the free parameters as (rows, parameters).
    values: Callable[[np.ndarray], np.ndarray]
    #: Takes a record, the chance outside each limit, and whether the default limits are wanted.
    #: Gives what a single fit's `predict` or `delta` would, with a row for each replicate.
    estimated: Callable[[Record, float, bool], Found]
    #: The scale of its "transformed" interval.
    scale: Parameter


def _each_row(function: Callable[..., Any], *rows: Any) -> Any:
    return lax.map(lambda own: function(*own), rows, batch_size=16)


def _over_rows(function: Callable[..., Any], rows: np.ndarray, *more: Any) -> Any:
    """`more` have as many rows, or one, or one for each of a number of equal runs of rows."""
    count, parts = len(rows), []
    size = next((size for size in _SIZES if size >= count), _SIZES[-1])
    for first in range(0, count, size):
        own = np.minimum(np.arange(first, first + size), count - 1)
        part = jax.tree.map(lambda a: a[own * len(a) // count], (rows, *more))  # noqa: B023
        parts.append(jax.device_get(function(*part)))
    return jax.tree.map(lambda *a: np.concatenate(a)[:count], *parts)


@program("a study's quantities", large="exact")
def _predicted(function: Prediction, rows: Real, matrices: Matrices) -> Real:
    def one(values: Real, matrices: Matrices) -> Real:
        return replace(function, matrices=matrices)(values)

    return _each_row(one, rows, matrices)


def _built_in(
    model: Model, spec: Mapping[str, Any], own: Sequence[Model | None], observed: Observed
) -> Derived:
    at = dict(spec)
    name, covariates = at.pop("quantity"), at.pop("covariates", None)
    function = prediction.grid(model, name, covariates, at, observed).function
    if function.rows != 1:
        raise InputError(f"Each quantity is one number: give {name} one value of each covariate.")

    def matrices_of(each: Model | None) -> Matrices:
        with suppress(InputError):
            return prediction.grid(each or model, name, covariates, at).function.matrices
        # These covariates lie beyond that sample's knots.
        return {target: np.nan * a for target, a in function.matrices.items()}

    listed = [*map(matrices_of, own)] if own and function.matrices else [function.matrices]
    matrices = jax.tree.map(lambda *a: np.stack(a), *listed)
    bare = jax.device_put(replace(function, matrices={}))

    def values(rows: np.ndarray) -> np.ndarray:
        return _over_rows(partial(_predicted, bare), rows, matrices)

    def estimated(record: Record, tail: float, with_limits: bool) -> Found:
        which = np.flatnonzero(record.solution.converged)
        found = np.full((len(Found._fields), len(record.values), 1), np.nan)
        if len(which):
            rows = {target: a[which % len(a), 0] for target, a in matrices.items()}
            times = {key: np.repeat(t, len(which)) for key, t in function.times.items()}
            each = replace(function, matrices=rows, times=times)
            found[:, which, 0] = Region(record, function, tail).predict(each, which, with_limits)
        return Found(*found)

    return Derived(values, estimated, SCALES[function.scale])


def names_read(model: Model, function: Callable[[Params], Real]) -> set[str]:
    """The names that a user's function reads, among the model's parameters or not."""
    p = dict.fromkeys(model.parameters, np.float64(1))
    while True:
        try:
            trace = Trace.of(lambda own: jnp.asarray(function(own)), p).jaxpr
            break
        except KeyError as error:
            if not isinstance(name := error.args[0], str) or name in p:
                raise
            p[name] = np.float64(1)
        except jax.errors.JAXTypeError as error:
            raise InputError(f"It must be written with jax.numpy. JAX said: {error}") from error
    if (size := trace.out_avals[0].size) != 1:
        raise InputError(f"Each quantity is one number, and this function gives {size}.")
    jaxpr = open_jaxpr(trace)
    used = {id(var) for own in (jaxpr.outvars, *(e.invars for e in jaxpr.eqns)) for var in own}
    return {name for name, var in zip(sorted(p), jaxpr.invars, strict=True) if id(var) in used}


def _users_own(model: Model, function: Callable[[Params], Real]) -> Derived:
    complete = names_read(model, function) <= set(model.parameters)
    flat = delta.of_values(model, function if complete else lambda _: np.nan)
    values, slopes = (
        partial(_over_rows, Fresh(partial(_each_row, each)))
        for each in (flat, partial(prediction.linearised, flat))
    )
    scale = SCALES["natural"]
    return Derived(
        values, lambda record, tail, _: delta.estimated(record, slopes, tail, scale), scale
    )


def derived(
    methods: Methods,
    name: str,
    model: Model,
    own: Sequence[Model | None] = (),
    observed: Observed = None,
) -> Derived:
    """`own` holds each replicate's model, where each has learned its own centres or knots."""
    spec = methods.quantities[name]
    if callable(spec):
        return methods.kept((name, model), lambda: _users_own(model, spec))
    if own:
        return _built_in(model, spec, own, observed)
    key = (name, model, None if observed is None else observed.risks)
    return methods.kept(key, lambda: _built_in(model, spec, (), observed))
