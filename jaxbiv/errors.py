"""The package's error and warning, and the wording that its messages share."""

import difflib
import importlib
import operator
import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T")
_SHOWN = 8


class InputError(ValueError):
    """Data, parameters or options that cannot be used. The message gives the cause and a cure."""


class FitWarning(UserWarning):
    """A result that failed, or that needs care.

    `warnings.simplefilter("error", jaxbiv.FitWarning)` makes each an error.
    """


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the line of the user's code that led to it."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, level)


def listing(items: Sequence[object]) -> str:
    """The first few items, and a count of the rest."""
    shown = ", ".join(str(item) for item in items[:_SHOWN])
    return shown if len(items) <= _SHOWN else f"{shown} and {len(items) - _SHOWN} more"


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among the valid ones, with the nearest of them."""
    names = [str(option) for option in valid]
    near = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Valid: {', '.join(names) or 'none'}.")


def look_up(kind: str, name: object, table: Mapping[Any, T]) -> T:
    if not isinstance(name, str | int) or name not in table:
        raise unknown(kind, name, table)
    return table[name]


def check_names(kind: str, names: Iterable[object], valid: Iterable[object]) -> None:
    options = list(valid)
    for name in names:
        if name not in options:
            raise unknown(kind, name, options)


def check_count(name: str, value: Any, least: int = 1, most: float = float("inf")) -> int:
    """`value` as a whole number within its limits."""
    try:
        is_count = not isinstance(value, bool) and operator.index(value) >= least
    except TypeError:
        is_count = False
    if not is_count:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise InputError(f"{name} is {value:,}, and the limit is {int(most):,}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """`value` as a bool. Python would take any other object for true, such as the text "no"."""
    # The command's help imports this module, and must not wait for NumPy.
    import numpy as np

    if not isinstance(value, bool | np.bool_):
        given = repr(value) if isinstance(value, str | int | float | None) else type(value).__name__
        raise InputError(f"{name} must be True or False, not {given}.")
    return bool(value)


def check_level(level: float) -> None:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that an extra provides."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with jaxbiv's '{extra}' extra. "
            f'In the jaxbiv folder, run: pip install ".[{extra}]"'
        ) from error
