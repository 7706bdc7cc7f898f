"""A quantity at a grid of covariates and times, as a function of the parameters."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.checks import check_aligned, numbers
from jaxbiv.data.pairs import Pairs, side_index
from jaxbiv.data.risks import CENSORED_SIDES
from jaxbiv.errors import InputError, check_count
from jaxbiv.estimation.problem import on_coefficients
from jaxbiv.inference.covariate_rows import covariate_rows
from jaxbiv.inference.quantities import (
    CONDITIONS,
    QUANTITIES,
    Quantity,
    check_one_clock,
    check_quantity,
    log_survival,
)
from jaxbiv.laws.frailties import Frailty
from jaxbiv.laws.kinds import SharedClock
from jaxbiv.models.binding import AtCovariates
from jaxbiv.models.form import Local
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES, Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.models.univariate import Joint, check_probabilities
from jaxbiv.parameters import Params, Real
from jaxbiv.progress import waiting
from jaxbiv.runtime.choice import require_host
from jaxbiv.runtime.plan import power_below
from jaxbiv.runtime.programs import program
from jaxbiv.simulation.schemes import Scheme

if TYPE_CHECKING:
    import pandas as pd

#: The data, or the scheme that censors them. Either says what a fact about the partner means.
Observed = Pairs | Scheme | None
_LEAST_ROWS = 128
# A posterior's curves are worked out for about this many values at a time.
_BLOCK_VALUES = 16_384
# A fit's are worked out in blocks of about this many slopes.
_BLOCK_SLOPES = 2**19
MAX_VALUES = 20_000_000
# A covariate with one of these names gets another. A sensitivity analysis adds the column tau.
_COLUMNS = ("row", "estimate", "stderr", "lower", "upper", "tau")


@partial(
    jax.tree_util.register_dataclass,
    meta_fields=["name", "k", "censors"],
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
    #: Whether this side's event censors the partner on which it is conditioned.
    censors: bool = False

    @property
    def quantity(self) -> Quantity:
        return QUANTITIES[self.name]

    @property
    def scale(self) -> str:
        signed = self.name == "quantile" and self.model.margins[0].whole_line
        return "natural" if signed else self.quantity.scale

    @property
    def is_integral(self) -> bool:
        return self.quantity.is_integral or (self.censors and "failed_by" in self.times)

    def __call__(self, values: Real) -> Real:
        """`values` has the parameters on its first axis. Any others broadcast against the rows."""
        model, p = self.model, self._parameters(values)
        local = model.at_rows(p, self.matrices) if self.matrices else model.shifted(p, {})
        shape = jnp.broadcast_shapes(values.shape[1:], (self.rows,))
        return jnp.broadcast_to(self.at(local), shape)

    def _called(self, function: Callable[..., Real], local: Local, times: Params) -> Real:
        joint = Joint(self.model.form, local)
        if "t1" in times:
            return function(joint, times["t1"], times["t2"])
        return function(joint, *self.k, **times, **({"censors": True} if self.censors else {}))

    def at(self, local: Local) -> Real:
        found = self._called(self.quantity.function, local, self.times)
        return jnp.exp(found) if self.quantity.in_logs else found

    def with_guide(self, local: Local) -> tuple[Real, Real]:
        """The value, and something that rises with it and has a slope where it is 0 or inf."""
        found = self._called(self.quantity.function, local, self.times)
        if self.name != "quantile":
            return jnp.exp(found) if self.quantity.in_logs else found, found
        given = {key: t for key, t in self.times.items() if key != "q"}
        return found, self._called(log_survival, local, given | {"t": lax.stop_gradient(found)})

    def check(self, values: np.ndarray) -> None:
        """Refuse covariates at which these parameters give no distribution."""
        if self.matrices:
            self.model.check_floors(self._parameters(values), self.matrices)

    @property
    def is_ratio_of_rates(self) -> bool:
        """Whether it is a rank correlation under a law with one clock."""
        return self.quantity.of_law and bool(self.model.law.clock_rates)

    @property
    def needs(self) -> set[str]:
        return _follows(self.model, self.name, self.k, self.times)

    @property
    def follows(self) -> set[str]:
        """What its confidence region spans. Rates have a meaning only on their margin's clock."""
        return {*SIDES, *self.model.declared} if self.is_ratio_of_rates else self.needs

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
        if not (self.times and self.rows) or self.is_integral:
            return self
        size = max(power_below(2 * self.rows - 1), _LEAST_ROWS)
        return self.part(np.minimum(np.arange(size), self.rows - 1))


class Grid(NamedTuple):
    """A quantity at every row of covariates and every time."""

    function: Prediction
    #: The row, the covariates and the times of each value.
    places: "pd.DataFrame"
    scale: str


def _follows(model: Structure, name: str, k: tuple[int, ...], given: Params) -> set[str]:
    """What can change a quantity, among the sides' effects and the parameters of the families."""
    if QUANTITIES[name].of_law:
        on_a_line = model.side_names(0).values() if model.law.line_slope != 1 else ()
        return {*(parameter.name for parameter in model.law.parameters), *on_a_line}
    is_copula = not isinstance(model.law, Frailty | SharedClock)
    if is_copula and QUANTITIES[name].takes and not any(key in given for key in CONDITIONS):
        if name == "cure" and not model.margins[k[0]].may_be_bounded:
            return {model.side_names(k[0])["cure"]}
        return {SIDES[k[0]], *model.side_names(k[0]).values()}
    return {*SIDES, *model.declared}


def grid(
    model: Model,
    name: str,
    covariates: AtCovariates,
    arguments: Mapping[str, Real],
    observed: Observed = None,
) -> Grid:
    """`model` is bound, so new covariates get the levels, centres and knots that it learned."""
    import pandas as pd

    check_quantity(name, arguments)
    require_host(list(arguments.values()))
    if isinstance(observed, Pairs):
        check_one_clock(name, observed)
    check_aligned(arguments)
    k: tuple[int, ...] = (side_index(arguments["side"]),) if "side" in arguments else ()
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
    rows, matrices, labels = covariate_rows(model, covariates, _follows(model, name, k, arguments))
    check_count("The number of rows of covariates times that of times", rows * count, 0, MAX_VALUES)
    if matrices:
        row = np.repeat(np.arange(rows), count)
        taken = (*_COLUMNS, *places)
        labels = {"row": row} | {
            f"covariate {label}" if label in taken else label: values[row]
            for label, values in labels.items()
        }
        places = {key: np.tile(values, rows) for key, values in places.items()}
    hidden = CENSORED_SIDES[observed.risks] if observed is not None else ()
    censors = any(key in arguments for key in CONDITIONS) and 2 - k[0] in hidden
    function = Prediction(name, k, model.bare, matrices, places, censors)
    table = pd.DataFrame(labels | places, range(rows * count))
    return Grid(function, table, function.scale)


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
