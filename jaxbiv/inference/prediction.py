"""Functions of the parameters, and predictions, with delta-method intervals."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.data.observation import LIKELIHOOD, assumes
from jaxbiv.errors import InputError, check_names, look_up, warn
from jaxbiv.estimation.record import Record
from jaxbiv.inference.wald import normal_cutoff, tail_probability, wald_limits
from jaxbiv.models.binding import AtCovariates, Coded, bind
from jaxbiv.models.model import Model
from jaxbiv.parameters import Parameter, Params, Real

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
    def quantity(
        model: Model, p: Params, covariates: AtCovariates, side: int, **given: Real
    ) -> Real:
        at = given.pop(argument)
        if given:
            return getattr(model.conditional(p, side, covariates, **given), method)(at)
        return getattr(model.marginal(p, side, covariates), method)(at)

    return quantity


def _of_model(method: str) -> Callable[..., Real]:
    return lambda model, p, covariates, **given: getattr(model, method)(
        p, **given, covariates=covariates
    )


class Quantity(NamedTuple):
    function: Callable[..., Real]
    #: The arguments that it needs.
    needs: tuple[str, ...]
    #: The scale of its interval.
    scale: str


QUANTITIES = {
    "survival": Quantity(_one_side("sf"), ("side", "t"), "logit"),
    "hazard": Quantity(_one_side("hazard"), ("side", "t"), "log"),
    "quantile": Quantity(_one_side("quantile", "q"), ("side", "q"), "log"),
    "joint_survival": Quantity(_of_model("sf"), ("t1", "t2"), "logit"),
    "warranty": Quantity(_of_model("warranty"), ("t1", "t2"), "logit"),
    "prob_first": Quantity(_of_model("prob_first"), (), "logit"),
    "kendall_tau": Quantity(_of_model("kendall_tau"), (), "correlation"),
    "spearman_rho": Quantity(_of_model("spearman_rho"), (), "correlation"),
    "pearson": Quantity(_of_model("pearson"), (), "correlation"),
}


class Grid(NamedTuple):
    """A quantity at every row of covariates and every time."""

    #: From the parameters to a flat array of values.
    function: Callable[[Params], Real]
    #: The row and the times of each value.
    places: "pd.DataFrame"
    scale: str


def check_quantity(name: object, arguments: Mapping[str, Real]) -> Quantity:
    quantity = look_up("quantity", name, QUANTITIES)
    optional = _CONDITIONS if "side" in quantity.needs else ()
    check_names(f"argument of {name}", arguments, quantity.needs + optional)
    if missing := [needed for needed in quantity.needs if needed not in arguments]:
        raise InputError(f"{name} needs {' and '.join(missing)}.")
    return quantity


def grid(model: Model, name: str, covariates: AtCovariates, arguments: Mapping[str, Real]) -> Grid:
    """`model` is bound, so new covariates get the levels, centres and knots that it learned."""
    import pandas as pd

    quantity = check_quantity(name, arguments)
    side = {key: value for key, value in arguments.items() if key == "side"}
    keys = [key for key in arguments if key != "side"]
    times = np.broadcast_arrays(*(np.ravel(np.asarray(arguments[key], float)) for key in keys))
    if any(np.isnan(values).any() for values in times):
        raise InputError(f"{' or '.join(keys)} holds a missing value (NaN): remove it.")
    coded, rows, count = None, 1, len(times[0]) if times else 1
    places, labels = dict(zip(keys, times, strict=True)), {}
    if covariates is not None and model.acting:
        matrices = bind(model, covariates)[1]
        lengths = {a.shape[:-1] for a in matrices.values()} - {(), (1,)}
        if len(lengths) > 1 or any(len(shape) > 1 or 0 in shape for shape in lengths):
            raise InputError("Give each covariate one value, or one column of a common length.")
        (rows,) = lengths.pop() if lengths else (1,)
        labels = {"row": np.repeat(np.arange(rows), count)}
        coded = Coded(
            {k: np.broadcast_to(a, (rows, a.shape[-1]))[labels["row"]] for k, a in matrices.items()}
        )
        places = {key: np.tile(values, rows) for key, values in places.items()}

    def function(p: Params) -> Real:
        return jnp.broadcast_to(
            quantity.function(model, p, coded, **side, **places), (rows * count,)
        )

    signed = name == "quantile" and model.margins[0].whole_line
    table = pd.DataFrame(labels | places, range(rows * count))
    return Grid(function, table, "natural" if signed else quantity.scale)


def linearised(
    model: Model, function: Callable[[Params], Real]
) -> Callable[[Real], tuple[Real, Real]]:
    """From rows of free parameters to the function's Jacobian and its flat values."""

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


@assumes("The delta method", LIKELIHOOD)
def delta(
    record: Record, function: Callable[[Params], Real], level: float, scale: str, cov: np.ndarray
) -> "pd.DataFrame":
    import pandas as pd

    link, cutoff = (
        look_up("scale", scale, SCALES),
        normal_cutoff(tail_probability(level, "both", 1)),
    )
    jacobian, values = map(np.asarray, linearised(record.model, function)(record.values[0]))
    stderr = delta_stderr(jacobian[None], cov)[0]
    held = [
        n
        for i, n in enumerate(record.model.free)
        if np.isnan(cov[0, i, i]) and jacobian[:, i].any()
    ]
    if held:
        warn(f"These intervals treat {', '.join(held)} as known: each is held on its bound.")
    if np.any((values < link.lower - 1e-12) | (values > link.upper + 1e-12)):
        raise InputError(f"The {scale} scale needs values in {link.range}: use scale='natural'.")
    # A probability of exactly 0 or 1, as at time 0, is certain.
    stderr = np.where((values <= link.lower) | (values >= link.upper), 0.0, stderr)
    lower, upper = wald_limits(link, values, stderr, cutoff, "transformed")
    return pd.DataFrame({"estimate": values, "stderr": stderr, "lower": lower, "upper": upper})
