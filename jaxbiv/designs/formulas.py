"""Design matrices from formulas, by formulaic. No row is dropped and there is no intercept."""

import ast
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import numpy as jnp

from jaxbiv.checks import refuse
from jaxbiv.data.covariates import Column, Covariates
from jaxbiv.errors import InputError, listing
from jaxbiv.runtime.tracing import is_traced

#: All that a formula from a study file or a saved fit may call.
SAFE_TRANSFORMS = (
    *("C", "I", "center", "scale", "poly", "bs", "cr", "log", "log2", "log10", "exp"),
    *("np.log", "np.log1p", "np.exp", "np.sqrt", "np.abs", "Treatment", "contr.treatment"),
)
_SAFE_NODES = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.keyword, ast.List, ast.Tuple),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.cmpop, ast.Add, ast.Sub, ast.Mult, ast.Div),
    *(ast.Pow, ast.USub, ast.Call),
)
_QUOTED = re.compile(r"`([^`]*)`")


@dataclass(frozen=True)
class Design:
    """The columns that a formula gave on some data, and how to repeat them on other data."""

    columns: tuple[str, ...] = ()
    #: Levels, centres and knots, as text, so that designs that differ in them are not equal.
    state: str = ""
    spec: Any = field(default=None, compare=False, repr=False)


def _terms(formula: str) -> list[Any]:
    import formulaic

    try:
        parsed = formulaic.Formula(formula)
    except Exception as error:
        raise InputError(f"The formula {formula!r} cannot be read: {error}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"Give only the right-hand side, such as 'age + sex', not {formula!r}.")
    return [term for term in parsed if str(term) != "1"]


def _expressions(formula: str) -> Iterator[tuple[ast.AST, list[str]]]:
    """Each factor as a Python expression, with the names that were in backticks."""
    for term in _terms(formula):
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                yield ast.Constant(0), [factor.expr]
            else:
                tree = ast.parse(_QUOTED.sub("_quoted", factor.expr), mode="eval")
                yield tree, _QUOTED.findall(factor.expr)


def _names(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Name) and node.id not in ("_quoted", "np", "contr"):
        yield node.id
    for child in ast.iter_child_nodes(node):
        if not (isinstance(node, ast.Call) and child is node.func and isinstance(child, ast.Name)):
            yield from _names(child)


def variables(formula: str) -> list[str]:
    """The columns that a formula reads."""
    found = [name for tree, quoted in _expressions(formula) for name in (*quoted, *_names(tree))]
    return list(dict.fromkeys(found))


def _is_safe(node: ast.AST) -> bool:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        children.remove(node.func)
        if ast.unparse(node.func) not in SAFE_TRANSFORMS:
            return False
    # Arithmetic must involve a column: on constants alone, 9**9**9 would never end.
    if isinstance(node, ast.BinOp) and not any(isinstance(n, ast.Name) for n in ast.walk(node)):
        return isinstance(node.op, ast.Div) and all(map(_is_safe, children))
    return isinstance(node, _SAFE_NODES) and all(map(_is_safe, children))


def check_safe(formula: str) -> None:
    """Refuse a formula that could run anything but `SAFE_TRANSFORMS`."""
    for tree, quoted in _expressions(formula):
        # A backtick inside a string could hide code from this check.
        text = any(isinstance(getattr(n, "value", None), str) for n in ast.walk(tree))
        hidden = any(re.search(r"[\"'\\\n#]", name) for name in quoted)
        if not _is_safe(tree) or (hidden and isinstance(tree, ast.Expression)) or (text and quoted):
            raise InputError(
                f"The formula {formula!r} comes from a file, so it may use only column names, "
                f"arithmetic and: {', '.join(SAFE_TRANSFORMS)}. Add a column to the data instead."
            )


def _products(formula: str, columns: dict[str, Column]) -> tuple[list[Any], Design]:
    """Sums and products of numeric columns, which JAX can trace."""
    terms = _terms(formula)
    if any(f.expr not in columns for term in terms for f in term.factors):
        raise InputError(
            f"The covariates are being traced by JAX, so {formula!r} may only add and multiply "
            "numeric columns. Work out the transformed columns first."
        )

    def matrix(side: int) -> Any:
        values = [math.prod(columns[f.expr][-side] * 1.0 for f in t.factors) for t in terms]
        return jnp.stack(jnp.broadcast_arrays(*values), axis=-1)

    return [matrix(0), matrix(1)], Design(tuple(str(term) for term in terms))


def _frame(formula: str, columns: dict[str, Column], shape: tuple[int, ...], sides: int) -> Any:
    """The columns as a flat data frame, side 1's rows above side 2's."""
    import pandas as pd

    data = {}
    for name, column in columns.items():
        parts = []
        for side in range(sides):
            values = column[-side]
            if values.shape != shape or values.ndim != 1:
                values = np.broadcast_to(np.asarray(values), shape).ravel()
            part = pd.Series(values).infer_objects()
            numeric = pd.api.types.is_numeric_dtype(part)
            bad = ~np.isfinite(part.astype(float)) if numeric else part.isna()
            cure = "Fill in the value, or remove the pair: no row is dropped for you."
            refuse(bad.to_numpy().reshape(shape), f"Covariate {name!r}", "is missing", cure)
            if not numeric and part.dtype != "category" and f"C({name}" not in formula:
                text = pd.to_numeric(part, errors="coerce").isna().to_numpy().reshape(shape)
                cure = f"Correct it, or if the column is a factor, write C({name})."
                refuse(
                    text & (text.mean() < 0.5), f"Covariate {name!r}", "is text among numbers", cure
                )
            parts.append(part.astype(float) if part.dtype == bool else part)
        data[name] = pd.concat(parts, ignore_index=True)
    return pd.DataFrame(data)


def _evaluate(formula: str, frame: Any, known: Design | None) -> Any:
    import formulaic

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        try:
            if known is not None and known.spec is not None:
                return known.spec.get_model_matrix(frame)
            return formulaic.model_matrix(
                formula, frame, context={}, na_action="ignore", output="numpy"
            )
        except formulaic.errors.DataMismatchWarning as error:
            raise InputError(
                f"A factor in {formula!r} has a level that the fitted data did not have. "
                f"Use one of the fitted levels. {error}"
            ) from error
        except Exception as error:
            raise InputError(f"The formula {formula!r} cannot be evaluated: {error}") from error


def _check_levels(frame: Any, known: Design | None) -> None:
    states = getattr(known and known.spec, "encoder_state", {})
    for expression, (_, state) in states.items():
        name = expression.removeprefix("C(").split(",")[0].removesuffix(")")
        if name in frame and "categories" in state:
            levels = list(state["categories"])
            new = ~frame[name].isin(levels).to_numpy()
            fault = f"has the unseen level {listing(frame[name][new].unique().tolist())}"
            refuse(new, f"Covariate {name!r}", fault, f"The fitted levels are {listing(levels)}.")


def matrices(
    formula: str, covariates: Covariates | None, known: Design | None
) -> tuple[list[Any], Design]:
    """Each side's design matrix, with rows shaped like the covariates. The two are one object
    where the sides do not differ.
    """
    names = variables(formula)
    if not names:
        return [np.zeros((0,))] * 2, Design()
    if not covariates:
        raise InputError(f"The formula {formula!r} needs covariates {names}: pass covariates=.")
    columns = covariates.select(names)
    sides = max(map(len, columns.values()))
    if is_traced(columns):
        built, design = _products(formula, columns)
        return [built[0], built[sides - 1]], design
    shape = np.broadcast_shapes(*(v.shape for column in columns.values() for v in column))
    frame = _frame(formula, columns, shape, sides)
    _check_levels(frame, known)
    result = _evaluate(formula, frame, known)
    spec = result.model_spec
    kept = [i for i, name in enumerate(spec.column_names) if name != "Intercept"]
    for term, positions in spec.term_indices.items():
        if not positions:
            raise InputError(f"{term} has a single level, so it has no effect: remove it.")
    values = np.asarray(result, dtype=float)[:, kept].reshape(sides, *shape, len(kept))
    labels = tuple(spec.column_names[i] for i in kept)
    for i in np.flatnonzero(~np.isfinite(values).reshape(-1, len(kept)).all(axis=0)):
        bad = ~np.isfinite(values[..., i]).all(axis=0)
        refuse(bad, f"The term {labels[i]!r}", "is not finite", "Check the transform's range.")
    levels = [list(state.get("categories", ())) for _, state in spec.encoder_state.values()]
    built = list(values)
    return [built[0], built[-1]], Design(labels, repr((spec.transform_state, levels)), spec)


def check_rank(matrix: np.ndarray, columns: list[str]) -> None:
    """Name a column that is constant, or that the columns before it determine."""
    flat = matrix.reshape(-1, matrix.shape[-1])
    for name, low, high in zip(columns, flat.min(axis=0), flat.max(axis=0), strict=True):
        if high - low <= 1e-13 * abs(high):
            raise InputError(
                f"The column {name!r} is constant, and the scale already plays the part of an "
                "intercept. Remove it from the formula."
            )
    correlation = np.atleast_2d(np.corrcoef(flat, rowvar=False))
    for j in range(1, len(columns)):
        weights = np.linalg.solve(correlation[:j, :j], correlation[:j, j])
        if 1 - weights @ correlation[:j, j] < 1e-10:
            others = [name for name, w in zip(columns, weights, strict=False) if abs(w) > 1e-6]
            raise InputError(
                f"The column {columns[j]!r} is collinear with {listing(others)}. "
                "Remove one of them from the formula."
            )
