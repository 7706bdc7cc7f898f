"""Maximum likelihood on the host, for one sample or a batch."""

from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import check_count, check_names
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.posing import check_columns, check_seen, name_impossible_rows, posed
from jaxbiv.estimation.recentring import within_reach
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import MAX_ITERATIONS, METHODS, MOST_ITERATIONS, start_values
from jaxbiv.estimation.status import Status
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
    may_recentre: bool = True,
) -> Record:
    """One sample gets an error if some of its pairs are impossible."""
    check_names("method", [method], METHODS)
    limit = check_count("max_iterations", max_iterations, 1, MOST_ITERATIONS)
    single = len(data.shape) == 1

    def fitted(model: Model, start: Params | None = None) -> Record:
        model, matrices = posed(model, data)
        check_columns(model, matrices)
        check_seen(model, data)
        extras = start_values(model, start, 1 if single else data.shape[0])
        arrays = solve_all(model, data, matrices, extras, method=method, max_iterations=limit)
        return Record(model, data, matrices, arrays)

    record = fitted(model, start)
    if may_recentre:
        record = within_reach(record, lambda own: own, fitted)
    if single and record.arrays.status[0] == Status.INVALID_INPUT:
        name_impossible_rows(record.model, data, record.matrices, record.arrays.last[0])
    return record.over_clusters()
