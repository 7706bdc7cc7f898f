"""`fit`, `fit_batch` and `load_fit`."""

from os import PathLike

from jaxbiv.data.pairs import Pairs, check_pairs
from jaxbiv.diagnostics import cautions
from jaxbiv.errors import warn
from jaxbiv.estimation.maximum import maximum_likelihood
from jaxbiv.estimation.solver import MAX_ITERATIONS
from jaxbiv.models.model import Model, check_model
from jaxbiv.parameters import Params
from jaxbiv.results import storage
from jaxbiv.results.fits import BatchFit, Fit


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
    check_model(model)
    check_pairs(data, batch=False)
    result = Fit(maximum_likelihood(model, data, start, method, max_iterations))
    if not result.converged:
        warn(f"The fit failed ({result.status.name}). {result.message}")
    for caution in cautions.of_fit(result.record):
        warn(caution)
    return result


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
    check_model(model)
    check_pairs(data, batch=True)
    return BatchFit(maximum_likelihood(model, data, start, method, max_iterations))


def load_fit(path: str | PathLike[str], model: Model | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote, and check that it still has its log-likelihood.

    Pass `model` if the fit used a family or a transform of your own.
    """
    return Fit(storage.load(path, model))
