"""The memory that fitting takes, and so how many replicates are fitted at once."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.solver import MAX_ITERATIONS, solve
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.runtime.plan import Plan, power_below
from jaxbiv.runtime.programs import compiling, remembered

# The pairs in the batch that is compiled for its figure. It has as large a share of them in the
# solver's lanes as any larger batch.
_PROBED_PAIRS = 2**19
# The usual sizes of chunks and blocks allow for this many numbers with each pair.
_USUAL_NUMBERS = 32


def breadth(model: Structure, n: int) -> int:
    """How many times the usual memory a fit of n pairs takes, for its columns and its Hessians."""
    columns = sum(len(predictor.columns) for predictor in model.acting)
    return 1 + (columns + len(model.free) ** 2 // n) // _USUAL_NUMBERS


@remembered
def _bytes_a_pair(plan: Plan, model: Structure, structure: Any, shapes: tuple[Any, ...]) -> int:
    def fit(data: Pairs, matrices: Matrices, count: Any) -> Any:
        return solve("newton", plan, model, data, matrices, None, count, MAX_ITERATIONS)

    data, matrices = jax.tree.unflatten(structure, shapes)
    lowered = jax.jit(fit).lower(data, matrices, np.int64(1))
    used: Any = compiling("a trial batch", lowered.compile).memory_analysis()
    total = used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes
    return -(-total // (shapes[0].shape[0] * shapes[0].shape[1]))


def fitted_at_once(
    plan: Plan, model: Structure, data: Pairs, matrices: Matrices, n: int, replicates: int
) -> int:
    """How many replicates one call fits. They are like this batch's, and padded to n pairs."""
    if not plan.is_wide:
        return plan.chunk(n, replicates, parts=breadth(model, n))
    if plan.surely_fits(n * breadth(model, n), replicates):
        return plan.chunk(n, replicates)
    # The solver is always given weights. Only their shape matters here.
    leaves, structure = jax.tree.flatten((replace(data, weights=data.lower1), matrices))
    rows = power_below(_PROBED_PAIRS // n)
    shapes = tuple(jax.ShapeDtypeStruct((rows, n, *a.shape[2:]), float) for a in leaves)
    return plan.chunk(n, replicates, _bytes_a_pair(plan, model.bare, structure, shapes))
