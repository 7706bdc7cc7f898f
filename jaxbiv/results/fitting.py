"""`fit`, `fit_batch` and `load_fit`: the host's checks and warnings around the solver."""

import warnings
from os import PathLike

import jax
import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data.pairs import Pairs, check_pairs
from jaxbiv.designs.formulas import check_rank
from jaxbiv.errors import FitWarning, InputError, check_count
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.solver import MAX_ITERATIONS, check_fittable, check_model, start_values
from jaxbiv.estimation.status import Status
from jaxbiv.models import likelihood
from jaxbiv.models.model import Model
from jaxbiv.models.structure import Triple
from jaxbiv.parameters import Params
from jaxbiv.results import storage
from jaxbiv.results.fits import BatchFit, Fit
from jaxbiv.runtime.plan import require_float64
from jaxbiv.runtime.tracing import is_traced


def posed(
    model: Model, data: Pairs, batch: bool | None, method: str = "newton"
) -> tuple[Model, Triple]:
    """The model with its coefficients named and its design matrices, both checked."""
    check_model(model)
    check_pairs(data, batch)
    require_float64()
    if is_traced(data):
        raise InputError("This runs on the host. Under jit or vmap, use jb.maximize.")
    model, design = model.with_data(data)
    check_fittable(model, design, method)
    return model, design


def check_design(model: Model, design: Triple) -> None:
    """Refuse columns that the other parameters already account for."""
    for k, matrix in enumerate(design):
        names = model.coefficients[k]
        tied = {name for group in model.equal for name in group}
        own = [i for i, name in enumerate(names) if name in model.free and name not in tied]
        if not own:
            continue
        columns = [(model.designs or ())[k].columns[i] for i in own]
        if model.shared and k < 2 and design[0] is not design[1]:
            # Coefficients that the sides share may contrast them, if their scales are shared too.
            level = model.side_names(0).get((model.margins[0].level or ("",))[0], "")
            pooled = level in tied or level in model.constants
            matrix = np.concatenate([a if pooled else a - a[:1] for a in design[:2]])
        check_rank(matrix[..., own], columns)


def name_impossible_rows(model: Model, data: Pairs, design: Triple, values: np.ndarray) -> None:
    """Raise an error that names the pairs to blame for an invalid fit, if there are any."""
    times = data.times_only
    cure = f"The margins of {model.name} take positive times only, and no NaN."
    refuse(
        np.asarray(likelihood.invalid_rows(model, times)), "A time or weight", "is invalid", cure
    )
    p = model.fill(dict(zip(model.free, values, strict=True)))
    impossible = np.asarray(likelihood.loglik(model.bare, p, times, design)) == -np.inf
    refuse(impossible, "The pair", f"has probability zero under {model.name}", model.law.impossible)


def fit(
    model: Model,
    data: Pairs,
    *,
    start: Params | None = None,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
) -> Fit:
    """Fit one sample by maximum likelihood.

    Bad input raises an error. A fit that finds no maximum warns, and has NaN estimates and a
    `status` that says why.

    Args:
        start: Starting values for some or all parameters; by default they come from the data.
        method: "newton", or "lbfgs" for very many covariates. L-BFGS is also the second try when
            Newton's method stalls.
    """
    result = fit_quietly(model, data, start, method, max_iterations)
    if not result.converged:
        warnings.warn(f"The fit failed ({result.status.name}). {result.message}", FitWarning, 2)
    return result


def fit_quietly(
    model: Model,
    data: Pairs,
    start: Params | None = None,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
) -> Fit:
    """`fit`, for callers that report a failure themselves."""
    model, design = posed(model, data, False, method)
    check_design(model, design)
    extras, limit = start_values(model, start, 1), check_count("max_iterations", max_iterations)
    arrays = solve_all(model, data, design, extras, method=method, max_iterations=limit)
    if (
        arrays.status[0] == Status.ITERATION_LIMIT
        and method == "newton"
        and limit >= MAX_ITERATIONS
    ):
        again = solve_all(model, data, design, extras, method="lbfgs", max_iterations=limit)
        arrays = again if again.status[0] == Status.CONVERGED else arrays
    if arrays.status[0] == Status.INVALID_INPUT:
        name_impossible_rows(model, data, design, arrays.last[0])
    return Fit(model, data, design, arrays)


def fit_batch(
    model: Model,
    data: Pairs,
    *,
    start: Params | None = None,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
) -> BatchFit:
    """Fit every replicate of data with the shape (replicates, pairs), on all cores or devices.

    A replicate that fails has NaN estimates and its own `status`, and touches no other.
    """
    model, design = posed(model, data, True, method)
    if all(matrix.ndim == 2 for matrix in jax.tree.leaves(design)):
        check_design(model, design)
    extras, limit = (
        start_values(model, start, data.shape[0]),
        check_count("max_iterations", max_iterations),
    )
    arrays = solve_all(model, data, design, extras, method=method, max_iterations=limit)
    return BatchFit(model, data, design, arrays)


def load_fit(path: str | PathLike[str], model: Model | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. Pass `model` if it used your own family or transforms."""
    return Fit(*storage.load(path, model))
