"""Functions of the parameters, and predictions, with delta-method intervals."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.checks import check_aligned, numbers
from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.data.pairs import side_index
from jaxbiv.errors import InputError, check_count, check_names, look_up, warn
from jaxbiv.estimation.problem import on_coefficients
from jaxbiv.estimation.record import Record
from jaxbiv.inference import intervals
from jaxbiv.inference.covariate_rows import covariate_rows
from jaxbiv.inference.wald import can_reach_a_bound, normal_cutoff, tail_probability, wald_limits
from jaxbiv.laws.frailties import Frailty
from jaxbiv.laws.kinds import SharedClock
from jaxbiv.models import integrals, measures
from jaxbiv.models.binding import AtCovariates
from jaxbiv.models.form import Form, Local
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES, Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.models.univariate import Joint, after, at, by, check_probabilities, partner_seen
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.progress import waiting
from jaxbiv.runtime.choice import require_host
from jaxbiv.runtime.plan import power_below
from jaxbiv.runtime.programs import program, run_once

if TYPE_CHECKING:
    import pandas as pd

SCALES = {
    "natural": Parameter.real("value"),
    "log": Parameter("value"),
    "logit": Parameter("value", 0.0, 1.0),
    "correlation": Parameter("value", -1.0, 1.0),
}
_CONDITIONS = ("failed_at", "failed_by", "survived")
_LEAST_ROWS = 128
# A posterior's curves are worked out for about this many values at a time.
_BLOCK_VALUES = 16_384
# A fit's are worked out in blocks of about this many slopes.
_BLOCK_SLOPES = 2**19
MAX_VALUES = 20_000_000
# A covariate with one of these names gets another. A sensitivity analysis adds the column tau.
_COLUMNS = ("row", "estimate", "stderr", "lower", "upper", "tau")


def _one_side(method: str, argument: str = "t") -> Callable[..., Real]:
    def quantity(joint: Joint, k: int, **given: Real) -> Real:
        where = given.pop(argument)
        curves = joint.conditional(k, partner_seen(**given)) if given else joint.marginal(k)
        return getattr(curves, method)(where)

    return quantity


def _event_free(joint: Joint, t: Real) -> Real:
    return joint.minimum().sf(t)


def _after_progression(joint: Joint, t: Real, progressed_at: Real) -> Real:
    """P(T2 > t | T1 = s < T2)."""
    given = partial(joint.log, at(progressed_at), kinds=frozenset({"right"}))
    return jnp.exp(given(joint.bounds(1, after, t)) - given(after(progressed_at)))


def _of_ranks(measure: Callable[[Form, Params], Real]) -> Callable[[Joint], Real]:
    return lambda joint: measure(joint.model, joint.local.p)


class Quantity(NamedTuple):
    function: Callable[..., Real]
    #: The arguments that it needs.
    needs: tuple[str, ...]
    #: The scale of its interval.
    scale: str
    #: Whether only covariates of the dependence change it.
    of_law: bool = False
    #: The arguments that it may also have.
    takes: tuple[str, ...] = ()


QUANTITIES = {
    "survival": Quantity(_one_side("sf"), ("side", "t"), "logit", takes=_CONDITIONS),
    "hazard": Quantity(_one_side("hazard"), ("side", "t"), "log", takes=_CONDITIONS),
    "quantile": Quantity(_one_side("quantile", "q"), ("side", "q"), "log", takes=_CONDITIONS),
    "cure": Quantity(partial(_one_side("sf"), t=np.inf), ("side",), "logit", takes=_CONDITIONS),
    "incidence": Quantity(
        lambda joint, k, t: integrals.incidence[k](*joint, t), ("side", "t"), "logit"
    ),
    "event_free_survival": Quantity(_event_free, ("t",), "logit"),
    "survival_after_progression": Quantity(_after_progression, ("progressed_at", "t"), "logit"),
    "joint_survival": Quantity(partial(measures.chance, after), ("t1", "t2"), "logit"),
    "warranty": Quantity(partial(measures.chance, by), ("t1", "t2"), "logit"),
    "prob_first": Quantity(lambda joint: integrals.prob_first(*joint), (), "logit"),
    "kendall_tau": Quantity(_of_ranks(integrals.kendall_tau), (), "correlation", of_law=True),
    "spearman_rho": Quantity(_of_ranks(integrals.spearman_rho), (), "correlation", of_law=True),
    "pearson": Quantity(measures.pearson, (), "correlation"),
}


@partial(
    jax.tree_util.register_dataclass,
    meta_fields=["name", "k"],
    data_fields=["model", "matrices", "times"],
)
@dataclass(frozen=True)
class Prediction:
    """A quantity at rows of covariates and times, as a function of the free parameters.

    Programs take it as an argument, so other rows, times and parameters need no new one.
    """

    name: str
    #: The side's index, if the quantity has one.
    k: tuple[int, ...]
    model: Structure
    #: A row for each equal run of the times. Only a `part` of it has a row for each time.
    matrices: Matrices
    times: dict[str, Real]

    def __call__(self, values: Real) -> Real:
        """`values` has the parameters on its first axis. Any others broadcast against the rows."""
        model, p = self.model, self._parameters(values)
        local = model.at_rows(p, self.matrices) if self.matrices else model.shifted(p, {})
        shape = jnp.broadcast_shapes(values.shape[1:], (self.rows,))
        return jnp.broadcast_to(self.at(local), shape)

    def at(self, local: Local) -> Real:
        joint, quantity = Joint(self.model.form, local), QUANTITIES[self.name]
        if "t1" in self.times:
            return quantity.function(joint, self.times["t1"], self.times["t2"])
        return quantity.function(joint, *self.k, **self.times)

    def check(self, values: np.ndarray) -> None:
        """Refuse covariates at which these parameters give no distribution."""
        if self.matrices:
            self.model.check_floors(self._parameters(values), self.matrices)

    @property
    def follows(self) -> list[str]:
        """The only parameters that a rank correlation or a plain cure fraction depends on."""
        model = self.model
        if QUANTITIES[self.name].of_law and not (model.dependence_varies or model.law.clock_rates):
            return [parameter.name for parameter in model.law.parameters]
        if self.name == "cure" and not self.times and not model.margins[self.k[0]].may_be_bounded:
            return [model.leaders[model.side_names(self.k[0])["cure"]]]
        return []

    def rests_on_cure(self, values: np.ndarray) -> np.ndarray:
        """Which values are a quantile that is never reached, or a cure fraction of just 0."""
        if not any(map(self.model.may_cure, self.k or (0, 1))):
            return np.zeros(values.shape, bool)
        endless: Real = self.name == "cure"
        for t in self.times.values():
            endless = endless | (t == np.inf)
        return np.isinf(values) if self.name == "quantile" else endless & (values == 0)

    def _parameters(self, values: Real) -> Params:
        return self.model.fill(dict(zip(self.model.free, values, strict=True)))

    @property
    def rows(self) -> int:
        return max(map(len, (self.times or self.matrices).values()), default=1)

    def part(self, rows: np.ndarray) -> "Prediction":
        """At these of its rows, each with a row of the matrices."""
        matrices, times = jax.tree.map(
            lambda a: a[rows * len(a) // self.rows], (self.matrices, self.times)
        )
        return replace(self, matrices=matrices, times=times)

    def blocks(self, most: int | None = None) -> Iterator["Prediction"]:
        """Its rows, at most `most` at a time, and so few that their slopes take little memory."""
        size = power_below(_BLOCK_SLOPES // (len(self.model.free) + 1))
        size = min(size, most or size)
        for first in range(0, max(self.rows, 1), size):
            yield self.part(np.arange(first, min(first + size, self.rows)))

    def padded(self) -> "Prediction":
        """With rows repeated up to a size that others share, unless each is an integral."""
        if not (self.times and self.rows) or self.name == "incidence":
            return self
        size = max(power_below(2 * self.rows - 1), _LEAST_ROWS)
        return self.part(np.minimum(np.arange(size), self.rows - 1))


class Grid(NamedTuple):
    """A quantity at every row of covariates and every time."""

    function: Prediction
    #: The row, the covariates and the times of each value.
    places: "pd.DataFrame"
    scale: str


def check_quantity(name: object, arguments: Mapping[str, Real]) -> Quantity:
    quantity = look_up("quantity", name, QUANTITIES)
    check_names(f"argument of {name}", arguments, quantity.needs + quantity.takes)
    if missing := [needed for needed in quantity.needs if needed not in arguments]:
        raise InputError(f"{name} needs {' and '.join(missing)}.")
    return quantity


def _targets(model: Model, name: str, k: tuple[int, ...], given_partner: bool) -> set[str]:
    """The targets of the formulas that can change a quantity."""
    if QUANTITIES[name].of_law:
        return {own.target for own in model.acting if own in model.on_dependence}
    is_copula = not isinstance(model.law, Frailty | SharedClock)
    if is_copula and QUANTITIES[name].takes and not given_partner:
        return {SIDES[k[0]], *model.side_names(k[0]).values()}
    return set(model.formulas)


def grid(model: Model, name: str, covariates: AtCovariates, arguments: Mapping[str, Real]) -> Grid:
    """`model` is bound, so new covariates get the levels, centres and knots that it learned."""
    import pandas as pd

    quantity = check_quantity(name, arguments)
    require_host(list(arguments.values()))
    check_aligned(arguments)
    k = (side_index(arguments["side"]),) if "side" in arguments else ()
    if name == "cure" and not model.may_cure(*k):
        raise InputError("On that side of this model all fail. Fit it with cure='mixture'.")
    keys = [key for key in arguments if key != "side"]
    given = [np.ravel(numbers(key, arguments[key], MAX_VALUES)) for key in keys]
    if len({len(values) for values in given} - {1}) > 1:
        raise InputError(
            f"{' and '.join(keys)} are paired, row by row: give each one value, or as many values."
        )
    times = np.broadcast_arrays(*given)
    if any(np.isnan(values).any() for values in times):
        raise InputError(f"{' or '.join(keys)} holds a missing value (NaN): remove it.")
    if "q" in arguments:
        check_probabilities(arguments["q"])
    count, places = len(times[0]) if times else 1, dict(zip(keys, times, strict=True))
    if "progressed_at" in places and np.any(places["t"] < places["progressed_at"]):
        raise InputError(
            "t counts from the start, so it cannot be before progressed_at. For a time since "
            "progression, add progressed_at to it."
        )
    targets = _targets(model, name, k, any(key in arguments for key in _CONDITIONS))
    rows, matrices, labels = covariate_rows(model, covariates, targets)
    check_count("The number of rows of covariates times that of times", rows * count, 0, MAX_VALUES)
    if matrices:
        row = np.repeat(np.arange(rows), count)
        taken = (*_COLUMNS, *places)
        labels = {"row": row} | {
            f"covariate {label}" if label in taken else label: values[row]
            for label, values in labels.items()
        }
        places = {key: np.tile(values, rows) for key, values in places.items()}
    function = Prediction(name, k, model.bare, matrices, places)
    signed = name == "quantile" and model.margins[0].whole_line
    table = pd.DataFrame(labels | places, range(rows * count))
    return Grid(function, table, "natural" if signed else quantity.scale)


def of_values(model: Model, function: Callable[[Params], Real]) -> Callable[[Real], Real]:
    """A user's function of named parameters, as a flat function of the free ones."""

    if not callable(function):
        raise InputError(
            f"Give a function of the parameters, such as lambda p: p['theta'], not {function!r}."
        )

    def flat(values: Real) -> Real:
        p = model.fill(dict(zip(model.free, values, strict=True)))
        return jnp.ravel(jnp.asarray(function(p)))

    return flat


def linearised(function: Callable[[Real], Real], values: Real) -> tuple[Real, Real]:
    """The function's Jacobian and its result."""
    return jax.jacfwd(lambda own: (function(own),) * 2, has_aux=True)(values)


@program("a prediction", large="exact")
def _linearised(function: Prediction, values: Real) -> tuple[Real, Real]:
    """As `linearised`, with one slope for each linear predictor, which its columns then carry."""
    model, matrices = function.model, function.matrices
    base = [name for name in model.free if name in model.declared]
    count, acting = len(base), model.acting if matrices else ()
    columns = [on_coefficients(model, own, matrices[own.target]) for own in acting]

    def moved(by: Real) -> Real:
        p = dict(zip(base, values[:count] + by[:count], strict=True))
        predictors = {
            predictor.target: own.free @ values[count:] + own.fixed + by[i]
            for i, (predictor, own) in enumerate(zip(acting, columns, strict=True), count)
        }
        local = model.shifted(model.fill(dict.fromkeys(model.free) | p), predictors)
        return jnp.broadcast_to(function.at(local), (function.rows,))

    slopes, found = linearised(moved, jnp.zeros(count + len(columns)))
    carried = jnp.zeros((function.rows, len(values) - count))
    for i, own in enumerate(columns, count):
        carried = carried + slopes[:, i, None] * own.free
    return jnp.concatenate([slopes[:, :count], carried], axis=1), found


def slopes_and_values(function: Prediction, values: np.ndarray) -> list[np.ndarray]:
    function.check(values)
    return [np.asarray(a)[: function.rows] for a in _linearised(function.padded(), values)]


@program("a prediction", large="exact")
def _predicted(function: Prediction, values: Real) -> Real:
    return function(values)


@waiting("Predicting from each draw")
def over_draws(function: Prediction, draws: np.ndarray) -> np.ndarray:
    """From (parameters, draws) to (draws, rows), in blocks of one size."""
    function.check(draws[..., None])
    whole, count = function.padded(), draws.shape[1]
    size = min(max(_BLOCK_VALUES // max(whole.rows, 1), 1), count)
    blocks = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    parts = [np.asarray(_predicted(whole, draws[:, block, None])) for block in blocks]
    return np.concatenate(parts)[:count, : function.rows]


def delta_stderr(jacobian: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Standard errors from (replicates, values, parameters) and (replicates, parameters^2).

    A parameter that was held on its bound counts as known, unless the value depends on no other.
    """
    held = np.isnan(np.einsum("rii->ri", cov))[:, None]
    free = np.where(held, 0.0, jacobian)
    # The square of a tiny chance's slope would underflow.
    size = np.maximum(np.abs(free).max(axis=2, initial=0), 1e-300)
    with np.errstate(invalid="ignore"):
        free = free / size[..., None]
        variance = np.einsum("rki,rki->rk", free @ np.nan_to_num(cov), free)
    unknown = (variance == 0) & (held & (jacobian != 0)).any(axis=2)
    return np.where(unknown, np.nan, size * np.sqrt(np.maximum(variance, 0)))


def through_its_parameter(
    record: Record, function: Prediction, tail: float, at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """A quantity's limits from its one parameter, if that has a closed bound.

    They then keep to its range. `at` gives the quantity at (replicates, parameters).
    """
    model = record.model
    own = [name for name in function.follows if name in model.free]
    if len(own) != 1 or not can_reach_a_bound(model, own[0]):
        return None
    here = np.array(model.free) == own[0]
    limits = intervals.limits(record, "auto", tail, own)
    # A limit at an open end of the range is no model, so one just inside stands for it.
    parameter = model.parameters[own[0]]
    inside = np.clip(limits, parameter.lower + 1e-9, min(parameter.upper - 1e-9, 1e9))
    limits = np.where(parameter.contains(limits), limits, inside)
    return np.sort([at(np.where(here, end, record.values)) for end in limits], axis=0)


def _in_jax(function: Callable[[Real], Real], values: np.ndarray) -> list[np.ndarray]:
    try:
        return list(map(np.asarray, run_once(function, values)))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "JAX cannot differentiate this function. Write it with jax.numpy, as in jnp.log, in "
            "place of NumPy, math or float()."
        ) from error


@assumes("The delta method", COMPOSITE)
@waiting("Working out intervals by the delta method")
def delta(
    record: Record,
    function: Callable[[Params], Real] | Prediction,
    level: float,
    scale: str,
    cov: np.ndarray,
) -> "pd.DataFrame":
    import pandas as pd

    link, cutoff = (
        look_up("scale", scale, SCALES),
        normal_cutoff(tail_probability(level, "both", 1)),
    )
    if isinstance(function, Prediction):
        parts = (slopes_and_values(block, record.values[0]) for block in function.blocks())
    else:
        own = partial(linearised, of_values(record.model, function))
        parts = (_in_jax(own, row) for row in record.values)
    found, used = [], np.zeros(len(record.model.free), bool)
    for jacobian, values in parts:
        found.append([values, delta_stderr(jacobian[None], cov)[0]])
        used |= jacobian.any(axis=0)
    values, stderr = np.hstack(found)
    held = list(compress(record.model.free, used & np.isnan(np.diag(cov[0]))))
    if held:
        warn(f"These intervals treat {', '.join(held)} as known: each is held on its bound.")
    if np.any((values < link.lower - 1e-12) | (values > link.upper + 1e-12)):
        raise InputError(f"The {scale} scale needs values in {link.range}: use scale='natural'.")
    # A probability of exactly 0 or 1, as at time 0, is certain.
    stderr = np.where((values <= link.lower) | (values >= link.upper), 0.0, stderr)
    lower, upper = wald_limits(link, values, stderr, cutoff, "transformed")
    if isinstance(function, Prediction):

        def at_rows(rows: np.ndarray) -> np.ndarray:
            return np.asarray(_predicted(function, rows[0]))

        ends = through_its_parameter(record, function, (1 - level) / 2, at_rows)
        lower, upper = (lower, upper) if ends is None else ends
        if (unsure := function.rests_on_cure(values)).any():
            stderr = np.where(unsure, np.nan, stderr)
        if unsure.any() and ends is None:
            lower, upper = np.where(unsure, np.nan, [lower, upper])
            warn(
                f"{function.name} is {values[unsure][0]:g} in row {np.argmax(unsure)}, by the "
                "estimate of who never fails, and the delta method has no interval there. Use "
                "fit.confint() for the cure fraction, or a posterior."
            )
        if np.isnan(values).any():
            warn(
                f"{function.name} is NaN in row {np.argmax(np.isnan(values))}. A partner's time "
                "must be one that the model allows, no time so late that its chance underflows, "
                "and a correlation needs finite variances."
            )
    stderr = np.where(np.isnan(values), np.nan, stderr)
    return pd.DataFrame({"estimate": values, "stderr": stderr, "lower": lower, "upper": upper})
