"""nutpie on the headline model's posterior, with Numba compiling a gradient derived by hand.

Import this only where both are installed.
"""

import itertools

import numba
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from benchmarks import gradients

_loglik = numba.njit(gradients.fgm, error_model="numpy")


@numba.njit(error_model="numpy")
def _log_density(u, sample):
    """u: the logs of six parameters with Gamma(1, 1) priors, then the atanh of a uniform phi."""
    positive, phi = np.exp(u[:6]), np.tanh(u[6])
    z = np.array([u[0], u[1], positive[2], u[3], u[4], positive[5], phi])
    value, gradient = _loglik(z, sample[0], sample[1], sample[2], sample[3], sample[4], sample[5])
    gradient[2] *= positive[2]
    gradient[5] *= positive[5]
    gradient[:6] += 1 - positive
    gradient[6] = gradient[6] * (1 - phi**2) - 2 * phi
    return value + (u[:6] - positive).sum() + np.log1p(-(phi**2)), gradient


def contender(sample):
    """Each call gives one new chain's draws, with a column for each parameter."""
    sample, seeds = np.array(sample), itertools.count(1)
    start = np.r_[np.log([0.2, 1, 0.05, 0.1, 1, 0.05]), 0]
    model = from_pyfunc(
        7,
        make_logp_fn=lambda: lambda u: _log_density(u, sample),
        make_expand_fn=lambda *_: lambda u: {"u": u},
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[(7,)],
        expanded_names=["u"],
        make_initial_point_fn=lambda _: start,
    )
    options = {"tune": 500, "draws": 1000, "chains": 1, "save_warmup": False, "progress_bar": False}

    def run():
        trace = nutpie.sample(model, seed=next(seeds), **options)
        u = trace.posterior["u"].to_numpy()[0]
        return np.c_[np.exp(u[:, :6]), np.tanh(u[:, 6])]

    return run
