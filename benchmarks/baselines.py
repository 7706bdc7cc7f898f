"""What a careful user would write by hand: NumPy likelihoods for SciPy, and plain JAX Newton.

They share no code with jaxbiv, so the tests also use them as an independent check. Each takes
vectors t1, d1, t2, d2 of times and event flags, with the logs of the times worked out once.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import numpy as jnp
from scipy import optimize, special, stats

from benchmarks import gradients


def fgm(z, t1, l1, d1, t2, l2, d2, xp=np):
    """z: log rate, log shape and accel for each side, then phi."""
    total, bracket = 0.0, z[6]
    for (level, power, accel), t, log_t, d in ((z[:3], t1, l1, d1), (z[3:6], t2, l2, d2)):
        shape = xp.exp(power)
        log_h = level + shape * log_t + accel * t
        h = xp.exp(log_h)
        total = total + d * (log_h + xp.log(shape + accel * t) - log_t) - h
        bracket = bracket * (1 - (1 + d) * xp.exp(-h))
    return xp.sum(total + xp.log1p(bracket))


def _weibulls(z, l1, d1, l2, d2):
    """z starts with log scale and log shape for each side. Gives x, y and the log Jacobian."""
    a, b = np.exp(z[1]) * (l1 - z[0]), np.exp(z[3]) * (l2 - z[2])
    return np.exp(a), np.exp(b), d1 @ (a + z[1] - l1) + d2 @ (b + z[3] - l2)


def clayton(z, t1, l1, d1, t2, l2, d2):
    (x, y, jacobian), theta = _weibulls(z, l1, d1, l2, d2), z[4]
    inner = np.log(np.exp(theta * x) + np.exp(theta * y) - 1)
    events = theta * (d1 @ x + d2 @ y) + (d1 @ d2) * np.log1p(theta)
    return jacobian + events - (1 / theta + d1 + d2) @ inner


def hougaard(z, t1, l1, d1, t2, l2, d2):
    (x, y, jacobian), alpha = _weibulls(z, l1, d1, l2, d2), z[4]
    s = (x ** (1 / alpha) + y ** (1 / alpha)) ** alpha
    slopes = (1 / alpha - 1) * (d1 @ np.log(x / s) + d2 @ np.log(y / s))
    return jacobian + slopes + (d1 * d2) @ np.log1p((1 / alpha - 1) / s) - s.sum()


def gumbel(z, *data):
    return hougaard(np.r_[z[:4], 1 / z[4]], *data)


def downton(z, t1, l1, d1, t2, l2, d2):
    (x, y, jacobian), rho = _weibulls(z, l1, d1, l2, d2), z[4]
    c, terms = 2 / (1 - rho), np.empty(len(x))

    def q(a, b):
        return stats.ncx2._sf(c * b, 2, c * a)

    both, first, second, neither = ((d1 == i) & (d2 == j) for i in (1, 0) for j in (1, 0))
    a, b = x[both], y[both]
    root = c * np.sqrt(rho * a * b)
    terms[both] = np.log(special.i0e(root) / (1 - rho)) + root - (a + b) / (1 - rho)
    terms[first] = np.log(q(rho * x[first], y[first])) - x[first]
    terms[second] = np.log(q(rho * y[second], x[second])) - y[second]
    a, b = x[neither], y[neither]
    terms[neither] = np.log(np.exp(-b) * q(rho * b, a) + np.exp(-a) * (1 - q(b, rho * a)))
    return jacobian + terms.sum()


def marshall_olkin(z, t1, l1, d1, t2, l2, d2):
    own, other, both, shape = np.exp(z)
    x, y, tie = np.exp(shape * l1), np.exp(shape * l2), d1 * d2 * (t1 == t2)
    first, second = d1 - tie, d2 - tie
    rates = first @ np.log(own + both * (t1 > t2)) + second @ np.log(other + both * (t2 > t1))
    jacobian = d1 @ (z[3] + (shape - 1) * l1) + second @ (z[3] + (shape - 1) * l2)
    exposure = own * x.sum() + other * y.sum() + both * np.maximum(x, y).sum()
    return rates + tie.sum() * z[2] + jacobian - exposure


def linear(z, t1, l1, d1, t2, l2, d2):
    """z: log(lambda1 - lambda2), log lambda2, log shape; the ratio is 1."""
    excess, second, shape = np.exp(z)
    x, y, tie = np.exp(shape * l1), np.exp(shape * l2), d1 * d2 * (t1 == t2)
    rates = (d1 - tie) @ np.log(excess + second * (t1 > t2)) + d2.sum() * z[1]
    jacobian = d1 @ (z[2] + (shape - 1) * l1) + (d2 - tie) @ (z[2] + (shape - 1) * l2)
    return rates + jacobian - excess * x.sum() - second * np.maximum(x, y).sum()


def freund(z, t1, l1, d1, t2, l2, d2, sign=1):
    one, two, one_alone, two_alone, shape = np.exp(z)
    x, y = np.exp(sign * shape * l1), np.exp(sign * shape * l2)
    ahead = (x < y) | ((x == y) & (d1 >= d2))
    first, other = np.where(ahead, one, two), np.where(ahead, two, one)
    prime, gap = np.where(ahead, two_alone, one_alone), np.abs(x - y)
    early, late = np.where(ahead, d1, d2), np.where(ahead, d2, d1)
    failed = first * prime**late * gap * special.exprel((one + two - prime) * gap)
    unseen = np.log(other**late + failed) - (one + two) * gap
    terms = np.where(early, np.log(first * prime**late) - prime * gap, unseen)
    jacobian = d1 @ (z[4] + (sign * shape - 1) * l1) + d2 @ (z[4] + (sign * shape - 1) * l2)
    return jacobian + terms.sum() - (one + two) * np.minimum(x, y).sum()


def dprh(z, *data):
    """The inverse Weibull baseline, with left censoring."""
    return freund(z, *data, sign=-1)


class Baseline(NamedTuple):
    loglik: object
    #: The same value with its gradient, which is what SciPy is given.
    with_gradient: object
    #: Starting values, from each side's log of events over total time.
    start: object
    bounds: object = None


_FREE = [(None, None)] * 4
BASELINES = {
    "fgm": Baseline(
        fgm,
        gradients.fgm,
        lambda a, b: [a, 0, 0.01, b, 0, 0.01, 0],
        [*_FREE[:2], (0, None)] * 2 + [(-1, 1)],
    ),
    "clayton": Baseline(
        clayton, gradients.clayton, lambda a, b: [-a, 0, -b, 0, 1], [*_FREE, (1e-4, 30)]
    ),
    "hougaard": Baseline(
        hougaard, gradients.hougaard, lambda a, b: [-a, 0, -b, 0, 0.7], [*_FREE, (0.05, 1)]
    ),
    "gumbel": Baseline(
        gumbel, gradients.gumbel, lambda a, b: [-a, 0, -b, 0, 1.5], [*_FREE, (1, 20)]
    ),
    "downton": Baseline(
        downton, gradients.downton, lambda a, b: [-a, 0, -b, 0, 0.5], [*_FREE, (1e-6, 0.995)]
    ),
    "marshall_olkin": Baseline(
        marshall_olkin, gradients.marshall_olkin, lambda a, b: [a - 0.5, b - 0.5, min(a, b) - 1, 0]
    ),
    "linear": Baseline(linear, gradients.linear, lambda a, b: [a - 1, b, 0]),
    "freund": Baseline(freund, gradients.freund, lambda a, b: [a, b, a, b, 0]),
    "dprh": Baseline(dprh, gradients.dprh, lambda a, b: [0.0] * 5),
}


def columns(data):
    """t1, log t1, d1, t2, log t2, d2, from right- or left-censored pairs."""
    found = []
    for side in (1, 2):
        lower, upper = data.side(side)
        t = np.where(lower > 0, lower, upper)
        found += [t, np.log(t), 1.0 * (lower == upper)]
    return found


def scipy_fit(law, sample, start=None):
    """The maximum that L-BFGS-B reaches on one sample's `columns`. It gives no covariance."""
    _, with_gradient, guess, bounds = BASELINES[law]
    n = len(sample[0])
    if start is None:
        start = guess(*(np.log(sample[k + 2].sum() / sample[k].sum()) for k in (0, 3)))

    def cost(z):
        value, gradient = with_gradient(z, *sample)
        if np.isfinite(value + gradient.sum()):
            return -value / n, -gradient / n
        return 1e3, np.zeros(len(z))

    with np.errstate(all="ignore"):
        return -n * optimize.minimize(cost, start, method="L-BFGS-B", jac=True, bounds=bounds).fun


def scipy_loop(law, data):
    return np.array([scipy_fit(law, sample) for sample in zip(*columns(data), strict=True)])


_LOWER = np.array([-np.inf, -np.inf, 0] * 2 + [-1])
_UPPER = np.array([np.inf] * 6 + [1])


def _newton(*sample):
    """Projected Newton with step halving, for the FGM modified Weibull model."""

    def loglik(z):
        return fgm(z, *sample, xp=jnp)

    def turn(state):
        z, _, turns = state
        (value, gradient), information = jax.value_and_grad(loglik)(z), -jax.hessian(loglik)(z)
        free = ~(((z <= _LOWER) & (gradient < 0)) | ((z >= _UPPER) & (gradient > 0)))
        step = jnp.linalg.solve(
            jnp.where(jnp.outer(free, free), information, jnp.eye(7)), gradient * free
        )
        step = jnp.where(
            step @ gradient > 0, step, gradient * free / jnp.abs(jnp.diag(information))
        )

        def moved(size):
            return jnp.clip(z + size * step, _LOWER, _UPPER)

        size = jax.lax.while_loop(
            lambda s: ~(loglik(moved(s)) >= value - 1e-10) & (s > 1e-6), lambda s: s / 2, 1.0
        )
        return moved(size), step @ gradient, turns + 1

    levels = [jnp.log(sample[k + 2].sum() / sample[k].sum()) for k in (0, 3)]
    start = (jnp.array(BASELINES["fgm"].start(*levels)), jnp.inf, 0)
    z = jax.lax.while_loop(lambda state: (state[1] > 1e-8) & (state[2] < 50), turn, start)[0]
    return loglik(z), jnp.linalg.inv(-jax.hessian(loglik)(z))


_vmapped = jax.jit(jax.vmap(_newton))


def plain_vmap(data):
    return np.asarray(jax.block_until_ready(_vmapped(*columns(data)))[0])
