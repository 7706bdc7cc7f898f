"""A study's derived quantities, compiled over rows of parameters."""

from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxbiv.inference import prediction
from jaxbiv.models.model import Model
from jaxbiv.parameters import Real
from jaxbiv.runtime.chunks import padded
from jaxbiv.runtime.plan import power_below
from jaxbiv.studies.methods import QuantitySpec


class Derived(NamedTuple):
    """Each function takes the free parameters as (replicates, parameters)."""

    values: Callable[[np.ndarray], np.ndarray]
    #: Gives the Jacobians and the values.
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    #: The scale of its interval.
    scale: str


def _over_rows(function: Callable[[Real], Real]) -> Callable[[np.ndarray], Any]:
    compiled = jax.jit(lambda rows: lax.map(function, rows, batch_size=16))

    def call(rows: np.ndarray) -> Any:
        size = max(power_below(2 * len(rows) - 1), 256)
        result = jax.device_get(compiled(jax.device_put(padded(rows, size, rows.shape[1]))))
        return jax.tree.map(lambda a: a[: len(rows)], result)

    return call


def _frozen(spec: Any) -> Hashable:
    return tuple((k, _frozen(v)) for k, v in spec.items()) if isinstance(spec, Mapping) else spec


@lru_cache(maxsize=64)
def _derived(model: Model, spec: Any) -> Derived:
    if callable(spec):
        function, scale = prediction.of_values(model, spec), "natural"
    else:
        at = dict(spec)
        covariates = dict(at.pop("covariates")) if "covariates" in at else None
        function, _, scale = prediction.grid(model, at.pop("quantity"), covariates, at)
    return Derived(
        _over_rows(function), _over_rows(partial(prediction.linearised, function)), scale
    )


def derived(model: Model, spec: QuantitySpec) -> Derived:
    return _derived(model, _frozen(spec))
