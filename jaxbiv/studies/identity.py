"""Settings as plain data, so that two runs can tell whether they mean the same study."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxbiv.data.covariates import Covariates
from jaxbiv.designs.stored import stored_covariates
from jaxbiv.models.model import Model
from jaxbiv.models.settings import to_settings
from jaxbiv.simulation.schemes import Scheme


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _function(function: Any) -> dict[str, Any]:
    """A function's name, its source, and the numbers that it closes over."""
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None)
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = code.co_code.hex() if code else ""
    inputs = [*(getattr(function, "__defaults__", None) or ()), *(code.co_consts if code else ())]
    if code:
        seen = inspect.getclosurevars(function)
        inputs += [value for _, value in sorted({**seen.globals, **seen.nonlocals}.items())]
    known = [
        plain(v)
        for v in inputs
        if isinstance(v, int | float | str | np.ndarray | jax.Array | Model)
    ]
    name = getattr(function, "__qualname__", type(function).__qualname__)
    return {"function": name, "digest": digest([source, known])}


def plain(value: Any) -> Any:
    """`value` as lists, dicts, numbers and text."""
    if isinstance(value, Model):
        return plain(to_settings(value))
    if isinstance(value, Scheme):
        return plain(value.settings)
    if isinstance(value, Covariates):
        return {"fixed": stored_covariates(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, partial):
        return plain([value.func, value.args, value.keywords])
    if is_dataclass(value):
        return plain(vars(value))
    if hasattr(value, "log_prob"):
        return {"distribution": type(value).__name__, "values": plain(jax.tree.leaves(value))}
    return _function(value) if callable(value) else repr(value)
