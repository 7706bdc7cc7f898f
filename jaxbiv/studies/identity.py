"""Settings as plain data, so that two runs can tell whether they mean the same study."""

import dis
import hashlib
import inspect
import json
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from functools import cache, partial
from pathlib import Path
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxbiv.data.covariates import Covariates
from jaxbiv.designs.stored import stored_covariates
from jaxbiv.models.model import Model
from jaxbiv.models.settings import to_settings
from jaxbiv.simulation.schemes import Scheme
from jaxbiv.version import __version__

_NUMBERS = int | float | str | np.ndarray | jax.Array | Model


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@cache
def package_digest() -> str:
    """Of jaxbiv's source, which can change between releases where it is installed from a clone."""
    total = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        total.update(path.read_bytes())
    return total.hexdigest()[:16]


def _numbers_read(function: Any) -> list[Any]:
    """The function's defaults and constants, and the numbers that it closes over."""
    code = getattr(function, "__code__", None)
    inputs = [*(getattr(function, "__defaults__", None) or ()), *(code.co_consts if code else ())]
    if code:
        seen = inspect.getclosurevars(function)
        inputs += [value for _, value in sorted({**seen.globals, **seen.nonlocals}.items())]
    return [plain(value) for value in inputs if isinstance(value, _NUMBERS)]


def _by_source(function: Any) -> dict[str, Any]:
    """A function's name, its source, and the numbers that it reads."""
    function = inspect.unwrap(function)
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = function.__code__.co_code.hex() if hasattr(function, "__code__") else ""
    name = getattr(function, "__qualname__", type(function).__qualname__)
    return {"function": name, "digest": digest([source, _numbers_read(function)])}


def _by_code(function: Any) -> dict[str, Any]:
    """As `_by_source`, but comments, layout and the rest of a lambda's line do not count."""
    function = inspect.unwrap(function)
    name = getattr(function, "__qualname__", type(function).__qualname__)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    words = [_instructions(code), _numbers_loaded(function, code)] if code else []
    return {"function": name, "python": sys.implementation.cache_tag, "code": digest(words)}


def _numbers_loaded(function: Any, code: CodeType) -> list[Any]:
    """As `_numbers_read`, but without a global that only has the name of some attribute."""
    names = sorted({i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL"})
    inputs = [getattr(function, "__globals__", {}).get(name) for name in names]
    if inspect.isfunction(function):
        inputs += [
            *(function.__defaults__ or ()),
            *inspect.getclosurevars(function).nonlocals.values(),
        ]
    return [plain(value) for value in inputs if isinstance(value, _NUMBERS)]


def _instructions(code: CodeType) -> list[Any]:
    """Its names, numbers and operators. The bytecode itself differs between a script and a cell."""
    inner = [_instructions(value) for value in code.co_consts if isinstance(value, CodeType)]
    numbers = [value for value in code.co_consts if isinstance(value, int | float)]
    operators = [i.argrepr for i in dis.get_instructions(code) if i.opname.endswith("_OP")]
    return [sorted(code.co_names), numbers, operators, inner]


def _distribution(prior: Any) -> dict[str, Any]:
    """By name, since the order of its leaves changes from one process to the next."""
    own = {name: getattr(prior, name, None) for name in sorted(prior.gather_pytree_data_fields())}
    return {"distribution": type(prior).__name__, "parameters": own}


def plain(value: Any, describe: Callable[[Any], Any] = _by_source) -> Any:
    """`value` as lists, dicts, numbers and text. A cell's seed follows from this."""
    # Most values of a large grid are these, and the checks below are slow.
    if type(value) in (int, float, str, bool, type(None)):
        return value
    again = partial(plain, describe=describe)
    if isinstance(value, Model):
        return again(to_settings(value))
    if isinstance(value, Scheme):
        return again(value.settings)
    if isinstance(value, Covariates):
        return {"fixed": stored_covariates(value)}
    if isinstance(value, Mapping):
        return {str(key): again(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [again(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, int | float | str):
        return value
    if isinstance(value, partial):
        return again([value.func, value.args, value.keywords])
    if is_dataclass(value):
        return again(vars(value))
    if hasattr(value, "gather_pytree_data_fields"):
        return again(_distribution(value))
    return describe(value) if callable(value) else repr(value)


def _unplaced(value: Any) -> Any:
    """Without the addresses that Python puts in the text of an object."""
    return json.loads(re.sub(r" at 0x[0-9a-fA-F]+", "", json.dumps(value)))


def described(value: Any) -> Any:
    """A study's methods or covariates, as its folder records them."""
    return _unplaced(plain(value, _by_code))


def _numbers_in(value: Any) -> list[float]:
    return sorted(v for v in jax.tree.leaves(value) if isinstance(v, int | float))


def agree(old: Any, new: Any) -> bool:
    """Whether two descriptions may be of one thing. Recomputing replicates settles the rest."""
    if isinstance(old, dict) and isinstance(new, dict):
        if "function" in old and "function" in new:
            return old.get("python") != new.get("python") or old.get("code") == new.get("code")
        if "distribution" in old and ("values" in old) != ("values" in new):
            # Version 1 has a prior's numbers in any order.
            same = old["distribution"] == new.get("distribution")
            return same and _numbers_in(old) == _numbers_in(new)
        return old.keys() == new.keys() and all(agree(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(agree, old, new))
    if isinstance(old, str) and isinstance(new, str):
        return _unplaced(old).replace(" ", "") == new.replace(" ", "")
    return old == new or json.dumps(old) == json.dumps(new)
