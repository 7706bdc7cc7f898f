"""`fit`, `fit_batch` and `load_fit`."""

from __future__ import annotations

from os import PathLike

from jaxbiv.data.pairs import Pairs, check_pairs
from jaxbiv.diagnostics import cautions
from jaxbiv.errors import warn
from jaxbiv.estimation.maximum import maximum_likelihood
from jaxbiv.estimation.solver import MAX_ITERATIONS
from jaxbiv.models.model import Model, check_model
from jaxbiv.parameters import Params
from jaxbiv.public import described
from jaxbiv.results import storage
from jaxbiv.results.arguments import ARGUMENTS
from jaxbiv.results.fits import BatchFit, Fit
from jaxbiv.runtime.settings import under_standard_settings


@under_standard_settings
@described(**ARGUMENTS)
def fit(
    model: Model,
    data: Pairs,
    *,
    start: Params | None = None,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
) -> Fit:
    """Fit one sample by maximum likelihood.

    Args:
        data: One sample of `Pairs`, as from `read_pairs`.
        method: "newton", or "lbfgs" for very many covariates.

    Returns:
        The `Fit`. One that finds no maximum warns, and has NaN estimates and a `status` that says
        why.

    Raises:
        InputError: If the input is bad, or the model does not suit the data.

    Example:
        >>> fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
        >>> round(fit.params["theta"], 3), round(fit.loglik, 2)
        (0.894, -444.42)
    """
    check_model(model)
    check_pairs(data, batch=False)
    result = Fit(maximum_likelihood(model, data, start, method, max_iterations))
    if not result.converged:
        warn(f"The fit failed ({result.status.name}). {result.message}")
    for caution in cautions.of_fit(result.record):
        warn(caution)
    return result


@under_standard_settings
@described(**ARGUMENTS)
def fit_batch(
    model: Model,
    data: Pairs,
    *,
    start: Params | None = None,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
) -> BatchFit:
    """Fit every replicate of a batch, on all cores or devices.

    Args:
        data: `Pairs` with the shape (replicates, pairs), as from `simulate`.
        method: "newton" or "lbfgs", as in `fit`.

    Returns:
        The `BatchFit`. A replicate that fails has NaN estimates and its own `status`, and touches
        no other.

    Example:
        >>> model = jb.model("clayton", "exponential")
        >>> data = jb.simulate(1, model, {"rate1": 1, "rate2": 2, "theta": 1}, 50, replicates=4)
        >>> jb.fit_batch(model, data).params["theta"].shape
        (4,)
    """
    check_model(model)
    check_pairs(data, batch=True)
    return BatchFit(maximum_likelihood(model, data, start, method, max_iterations))


@under_standard_settings
def load_fit(path: str | PathLike[str], model: Model | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote, and check that it still has its log-likelihood.

    Args:
        path: The file.
        model: The model that was fitted, if it used a family or a transform of your own.

    Returns:
        The `Fit`, with its data.

    Example:
        >>> fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
        >>> fit.save("fit.json")
        >>> jb.load_fit("fit.json").params == fit.params
        True
    """
    return Fit(storage.load(path, model))
