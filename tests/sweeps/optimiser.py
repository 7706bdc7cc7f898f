"""SciPy's optimiser from several starts. It shares only the likelihood with the solver."""

import numpy as np
from scipy import optimize

STEP = 1e-4


class Surface:
    """The log-likelihood in links; a range with a closed end is folded by a square or a sine."""

    def __init__(self, model, data):
        self.model, self.data = model, data
        self.parameters = [model.parameters[name] for name in model.free]

    def natural(self, z):
        own = {}
        for p, value in zip(self.parameters, z, strict=True):
            width = p.upper - p.lower
            if p.closed == "both":
                own[p.name] = p.lower + width * np.sin(value) ** 2
            elif p.closed == "upper":
                own[p.name] = p.lower + width / (1 + value**2)
            elif p.closed == "lower":
                own[p.name] = p.lower + value**2 / (1 + value**2 / width)
            else:
                own[p.name] = p.unlink(value, np)
        return own

    def __call__(self, points):
        """At each row of `points`; -inf where they are no model."""
        with np.errstate(all="ignore"):
            try:
                rows = self.model.loglik(self.natural(points.T[..., None]), self.data)
            except ValueError:
                return np.full(len(points), -np.inf)
            return np.nan_to_num(np.sum(np.asarray(rows), -1), nan=-np.inf, neginf=-np.inf)

    def slope(self, z):
        moves = STEP / 10 * np.eye(len(z))
        values = self(np.r_[z[None], z + moves, z - moves])
        if not np.isfinite(values).all():
            return -1e30, np.zeros(len(z))
        return values[0], np.subtract(*values[1:].reshape(2, -1)) / (STEP / 5)

    def is_peak(self, z):
        """Whether the slope is zero and the surface curves down, with standard errors below 30.

        Far out along a ridge, differences are rounding noise and can look like that.
        """
        if np.abs(z).max() > 16:
            return False
        moves = STEP * np.eye(len(z))
        bend = np.array([self.slope(z - m)[1] - self.slope(z + m)[1] for m in moves]) / (2 * STEP)
        bend, slope = (bend + bend.T) / 2, self.slope(z)[1]
        return np.linalg.eigvalsh(bend)[0] > 1e-3 and slope @ np.linalg.solve(bend, slope) < 1e-5


def maxima(model, data, starts=6):
    """The log-likelihoods of the local maxima found. Times should be of order 1."""
    surface, random, found = Surface(model, data), np.random.default_rng(0), []
    for _ in range(starts):
        tries = (random.normal(0, 0.4, len(model.free)) for _ in range(50))
        start = next((z for z in tries if surface.slope(z)[0] > -1e30), None)
        if start is not None:
            best = optimize.minimize(
                lambda z: tuple(-part for part in surface.slope(z)),
                start,
                jac=True,
                options={"maxiter": 150},
            )
            found += [-best.fun] if surface.is_peak(best.x) else []
    return found
