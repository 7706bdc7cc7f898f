"""Clayton's copula with Weibull margins and covariates, written out in NumPy for any data."""

import numpy as np
from scipy import optimize

NAMES = ("scale1", "shape1", "scale2", "shape2", "theta", "b[x]", "b[g[T.b]]", "b[g[T.c]]")


def survival(p, k, t, x, g):
    scale = p[2 * k] * np.exp(p[5] * x + p[6] * (g == "b") + p[7] * (g == "c"))
    return np.exp(-((np.maximum(t, 0) / scale) ** p[2 * k + 1]))


def hazard(p, k, t, x, g):
    return -np.log(survival(p, k, t, x, g)) * p[2 * k + 1] / t


def copula(theta, u, v, by_u=False, by_v=False):
    """Or its derivatives. It is 0 where u or v is."""
    with np.errstate(all="ignore"):
        if theta == 0:
            return np.where(by_u, 1, u) * np.where(by_v, 1, v)
        value = (u**-theta + v**-theta - 1) ** (-1 / theta - by_u - by_v)
        value = value * u ** (-(theta + 1) * by_u) * v ** (-(theta + 1) * by_v)
    return np.where(u * v == 0, 0, value * (1 + theta * (by_u & by_v)))


class Likelihood:
    def __init__(self, data, x, g):
        self.data, self.x, self.g = data, x, g
        self.weights = np.ones(data.n) if data.weights is None else np.asarray(data.weights)

    def _ends(self, p, k):
        """Whether each time is exact, and each end's survival and multiplier."""
        lower, upper = self.data.side(k + 1)
        exact, at = lower == upper, (self.x[k], self.g)
        near, far = (survival(p, k, t, *at) for t in (lower, upper))
        density = near * hazard(p, k, np.where(exact, lower, 1.0), *at)
        return exact, [(near, np.where(exact, density, 1)), (far, np.where(exact, 0, -1))]

    def rows(self, p):
        (d1, first), (d2, second) = self._ends(p, 0), self._ends(p, 1)
        chance = sum(a * b * copula(p[4], u, v, d1, d2) for u, a in first for v, b in second)
        if self.data.entry1 is not None:
            entries = enumerate((self.data.entry1, self.data.entry2))
            chance /= copula(p[4], *(survival(p, k, t, self.x[k], self.g) for k, t in entries))
        return np.log(chance)

    def __call__(self, p):
        return self.weights @ self.rows(p)

    def information(self, p):
        return -slopes(lambda q: slopes(self, q), p)

    def maximum(self, start, held=None):
        """With the parameters at the positions in `held` kept at its values."""
        p = np.array(start, float)
        p[list(held or {})] = list((held or {}).values())
        free = [i for i in range(len(p)) if i not in (held or {})]

        def whole(values):
            p[free] = values
            return p.copy()

        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda v: np.nan_to_num(-self(whole(v)), nan=1e9), p[free], jac="3-point", tol=1e-6
            )
        return whole(found.x)

    def meat(self, scores):
        return scores.T * self.weights @ scores


def slopes(function, p, step=1e-4):
    """Central differences, on a last axis."""
    moves = step * np.eye(len(p))
    return np.stack([function(p + m) - function(p - m) for m in moves], -1) / (2 * step)
