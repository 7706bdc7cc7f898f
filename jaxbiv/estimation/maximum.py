"""Maximum likelihood on the host, for one sample or a batch."""

from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import check_count, check_names
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.posing import check_columns, check_seen, name_impossible_rows, posed
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import MAX_ITERATIONS, METHODS, MOST_ITERATIONS, start_values
from jaxbiv.estimation.status import Status
from jaxbiv.models import origins
from jaxbiv.models.model import Model
from jaxbiv.parameters import Params
from jaxbiv.progress import waiting


@waiting("Fitting")
@assumes("Maximum likelihood", COMPOSITE)
def maximum_likelihood(
    model: Model,
    data: Pairs,
    start: Params | None = None,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
) -> Record:
    """One sample gets an error if some of its pairs are impossible."""
    check_names("method", [method], METHODS)
    limit = check_count("max_iterations", max_iterations, 1, MOST_ITERATIONS)
    model, matrices = posed(model, data)
    check_columns(model, matrices)
    check_seen(model, data)
    single = len(data.shape) == 1
    extras = start_values(model, start, 1 if single else data.shape[0])
    arrays = solve_all(model, data, matrices, extras, method=method, max_iterations=limit)
    failed = single and arrays.status[0]
    if failed and (far := origins.far_from_zero(model, matrices, arrays.last[0])):
        # With calendar years, the scale at year 0 may be no float. That at the mean year is.
        moved, columns = origins.centred(model, matrices, data, far)
        again = solve_all(moved, data, columns, method=method, max_iterations=limit)
        if moved != model and again.status[0] == Status.CONVERGED:
            model, matrices, arrays = moved, columns, again
    if single and arrays.status[0] == Status.INVALID_INPUT:
        name_impossible_rows(model, data, matrices, arrays.last[0])
    return Record(model, data, matrices, arrays).over_clusters()
