"""How many of the solver's turns do useful work, counted as it runs."""

from unittest import mock

import jax
from jax import numpy as jnp

from benchmarks.cuda import WIDE
from jaxbiv.estimation import newton
from jaxbiv.estimation.solver import MAX_ITERATIONS, solve
from jaxbiv.runtime.programs import forget


def useful_share(model, data):
    """The share of the lanes' evaluations, on the accelerator's plan, that a running fit needed."""
    ascend, made, needed = newton.ascend, [], []

    def counting(evaluate, start, *arguments, **options):
        def counted(index, z):
            jax.debug.callback(lambda lanes: made.append(len(lanes)), index)
            return evaluate(index, z)

        outcome = ascend(counted, start, *arguments, **options)
        turns = jnp.where(jnp.isnan(start).any(axis=0), 0, outcome.turns).sum()
        jax.debug.callback(lambda total: needed.append(int(total)), turns)
        return outcome

    def fit(data):
        return solve("newton", WIDE, model.bare, data, {}, None, data.shape[0], MAX_ITERATIONS)

    forget()
    with mock.patch.object(newton, "ascend", counting):
        jax.block_until_ready(jax.jit(fit)(data))
        jax.effects_barrier()
    forget()
    return sum(needed) / sum(made)
