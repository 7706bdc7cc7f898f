"""Posteriors made from given draws, for what can be tested without the sampler."""

import numpy as np

from jaxbiv.bayes.record import Draws
from jaxbiv.bayes.results import BatchPosterior, Posterior
from jaxbiv.estimation.posing import posed


def posterior_of(model, data, draws, refused=0):
    """`draws` has an array of (chains, draws) for each free parameter."""
    model, matrices = posed(model, data)
    values = np.array([draws[name] for name in model.free])
    values = values.swapaxes(0, 1) if len(data.shape) == 2 else values[None]
    diverged = np.zeros_like(values[:, 0], bool)
    record = Draws(model, data, matrices, values, diverged, np.full(len(values), refused), None)
    return Posterior(record) if record.single else BatchPosterior(record)
