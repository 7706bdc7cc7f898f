"""Functions of the parameters, and predictions, with delta-method intervals."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.errors import FitWarning, InputError, check_names, look_up
from jaxbiv.models.model import Model
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.results.estimates import Estimates, normal_cutoff, tail_probability, wald_limits

if TYPE_CHECKING:
    import pandas as pd

SCALES = {
    "natural": Parameter.real("value"),
    "log": Parameter("value"),
    "logit": Parameter("value", 0.0, 1.0),
    "correlation": Parameter("value", -1.0, 1.0),
}
_CONDITIONS = ("failed_at", "failed_by", "survived")


def _one_side(method: str, argument: str = "t") -> Callable[..., Real]:
    def quantity(model: Model, p: Params, covariates: Any, side: int, **given: Real) -> Real:
        at = given.pop(argument)
        if given:
            return getattr(model.conditional(p, side, covariates, **given), method)(at)
        return getattr(model.marginal(p, side, covariates), method)(at)

    return quantity


def _of_model(method: str) -> Callable[..., Real]:
    return lambda model, p, covariates, **given: getattr(model, method)(
        p, **given, covariates=covariates
    )


#: Each quantity's function, the arguments that it needs, and the scale of its interval.
QUANTITIES: dict[str, tuple[Callable[..., Real], tuple[str, ...], str]] = {
    "survival": (_one_side("sf"), ("side", "t"), "logit"),
    "hazard": (_one_side("hazard"), ("side", "t"), "log"),
    "quantile": (_one_side("quantile", "q"), ("side", "q"), "log"),
    "joint_survival": (_of_model("sf"), ("t1", "t2"), "logit"),
    "warranty": (_of_model("warranty"), ("t1", "t2"), "logit"),
    "prob_first": (_of_model("prob_first"), (), "logit"),
    "kendall_tau": (_of_model("kendall_tau"), (), "correlation"),
    "spearman_rho": (_of_model("spearman_rho"), (), "correlation"),
    "pearson": (_of_model("pearson"), (), "correlation"),
}


def check_quantity(quantity: Any, arguments: dict[str, Any]) -> tuple[Callable[..., Real], str]:
    function, needed, scale = look_up("quantity", quantity, QUANTITIES)
    check_names(f"argument of {quantity}", arguments, needed + _CONDITIONS * ("side" in needed))
    if missing := [name for name in needed if name not in arguments]:
        raise InputError(f"{quantity} needs {' and '.join(missing)}.")
    return function, scale


def grid(model: Model, quantity: str, covariates: Any, arguments: dict[str, Any]) -> Any:
    """A quantity at every row of covariates and every time: its function of the parameters, a
    table of those places, and the scale for its interval.
    """
    import pandas as pd

    function, scale = check_quantity(quantity, arguments)
    side = {key: value for key, value in arguments.items() if key == "side"}
    names = [key for key in arguments if key != "side"]
    times = np.broadcast_arrays(*(np.ravel(np.asarray(arguments[key], float)) for key in names))
    if any(np.isnan(values).any() for values in times):
        raise InputError(f"{' or '.join(names)} holds a missing value (NaN): remove it.")
    table, rows, count = None, 1, len(times[0]) if times else 1
    places = dict(zip(names, times, strict=True))
    if covariates is not None and any(model.formulas):
        table = model.covariates_used(covariates)
        model.with_covariates(table)
        rows = max(np.size(values) for column in table.columns.values() for values in column)
        spread = np.repeat(np.arange(rows), count)
        table = table.map(lambda a: np.broadcast_to(np.asarray(a), rows)[spread])
        places = {key: np.tile(values, rows) for key, values in places.items()}
    labels = {"row": np.repeat(np.arange(rows), count)} if table else {}

    def evaluate(p: Params) -> Real:
        return jnp.broadcast_to(function(model, p, table, **side, **places), (rows * count,))

    signed = quantity == "quantile" and model.margins[0].whole_line
    return (
        evaluate,
        pd.DataFrame(labels | places, range(rows * count)),
        "natural" if signed else scale,
    )


def linearised(model: Model, function: Callable[[Params], Real]) -> Callable[[Real], Any]:
    """From rows of free parameters to the function's flat values and its Jacobian."""

    def flat(values: Real) -> tuple[Real, Real]:
        result = jnp.ravel(
            jnp.asarray(function(model.fill(dict(zip(model.free, values, strict=True)))))
        )
        return result, result

    return jax.jacfwd(flat, has_aux=True)


def delta_stderr(jacobian: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Standard errors from (replicates, values, parameters) and (replicates, parameters^2).

    A parameter that was held on its bound counts as known, unless the value depends on no other.
    """
    held = np.isnan(np.einsum("rii->ri", cov))[:, None]
    free = np.where(held, 0.0, jacobian)
    variance = np.einsum("rki,rij,rkj->rk", free, np.nan_to_num(cov), free)
    unknown = (variance == 0) & (held & (jacobian != 0)).any(axis=2)
    return np.where(unknown, np.nan, np.sqrt(np.maximum(variance, 0)))


def delta(
    fitted: Estimates, function: Callable[[Params], Real], level: float, scale: str, cov: np.ndarray
) -> "pd.DataFrame":
    import pandas as pd

    link, cutoff = (
        look_up("scale", scale, SCALES),
        normal_cutoff(tail_probability(level, "both", 1)),
    )
    jacobian, values = map(np.asarray, linearised(fitted.model, function)(fitted._values[0]))
    stderr = delta_stderr(jacobian[None], cov)[0]
    held = [
        n
        for i, n in enumerate(fitted.model.free)
        if np.isnan(cov[0, i, i]) and jacobian[:, i].any()
    ]
    if held:
        message = f"These intervals treat {', '.join(held)} as known: each is held on its bound."
        warnings.warn(message, FitWarning, stacklevel=3)
    if np.any((values < link.lower - 1e-12) | (values > link.upper + 1e-12)):
        raise InputError(f"The {scale} scale needs values in {link.range}: use scale='natural'.")
    # A probability of exactly 0 or 1, as at time 0, is certain.
    stderr = np.where((values <= link.lower) | (values >= link.upper), 0.0, stderr)
    lower, upper = wald_limits(link, values, stderr, cutoff, "transformed")
    return pd.DataFrame({"estimate": values, "stderr": stderr, "lower": lower, "upper": upper})
