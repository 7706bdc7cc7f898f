"""The score test of a marker: a covariate of the pair, with one coefficient for both sides.

A pair's residual is the slope of its log-likelihood in that coefficient at a marker of 1. The score
is the sum of the residuals times the marker, after the null's covariates are regressed out of the
marker. Scores and variances are products of the markers with columns that are worked out once.
"""

import numpy as np

from jaxbiv.data import clusters
from jaxbiv.estimation import scores
from jaxbiv.estimation.record import Record
from jaxbiv.parameters import Real
from jaxbiv.special.saddlepoint import Resampled

# A column that keeps less than this share of its sum of squares is determined by the others.
_COLLINEAR = 1e-9
# Within this many standard deviations the normal tail serves (Dey and others 2017).
_CENTRAL = 2.0
# The standard errors by which a marker's own information must differ from an exchangeable one's.
_EVIDENT = 2.0


def _basis(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Columns with the same span that are orthonormal under the weights."""
    sizes = np.sqrt(weights @ columns**2)
    unit = columns[:, sizes > 0] / sizes[sizes > 0]
    _, lengths, turn = np.linalg.svd(np.sqrt(weights)[:, None] * unit, full_matrices=False)
    kept = lengths > _COLLINEAR
    return unit @ (turn[kept].T / lengths[kept])


def _unexplained(values: np.ndarray, basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return values - basis @ ((weights * basis.T) @ values)


def _centred(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    columns = columns - columns[0]
    return columns - weights @ columns / weights.sum()


def _pair_variances(residuals: np.ndarray, controls: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Estimates of each residual's variance, whose total is that of the squared residuals.

    The controls have mean 0 for every pair, so regressing them out takes noise and leaves no bias.
    With an exponential margin, what is left is the number of the pair's events.
    """
    squares = residuals**2
    left = _unexplained(squares, _basis(_centred(controls, weights), weights), weights)
    left = np.maximum(left, 1e-3 * np.average(squares, weights=weights))
    return left * (weights @ squares) / (weights @ left)


class MarkerScores:
    """What a null fit gives to the test of every marker."""

    def __init__(self, record: Record) -> None:
        data = record.data
        found, effects = scores.with_effects(record.model, record.values, data, record.matrices)
        #: The pairs whose weight is not 0. All other arrays have a row for each of these.
        self.counted = rows = np.flatnonzero(found.weights[0])
        self.weights = weights = found.weights[0, rows]
        slopes = effects.first[0, rows].sum(axis=1)
        information = -effects.second[0, rows, -2:].sum(axis=(1, 2))
        nuisance = np.c_[slopes, found.scores[0, rows][:, ~record.arrays.on_bound[0]]]
        columns = np.column_stack([np.ones(data.n), *record.matrices.values()])[rows]
        covariates = _basis(_centred(columns, weights), weights)
        self.design = np.c_[np.full(len(rows), weights.sum() ** -0.5), covariates]
        self.residuals = _unexplained(slopes, self.design, weights)
        self.variance = weights @ self.residuals**2 / (weights.sum() - self.design.shape[1])
        #: The efficient scores of the covariates as markers. They are 0 for one that is already in
        #: the formulas of both sides, and not for one that acts on one side, or on the dependence.
        self.efficient = _unexplained(
            slopes[:, None] * covariates, _basis(nuisance, weights), weights
        )
        self.pair_variances = _pair_variances(
            self.residuals, np.c_[nuisance, slopes**2 - information], weights
        )
        relative = self.pair_variances / np.average(self.pair_variances, weights=weights) - 1
        rest = _unexplained(relative, self.design, weights)
        #: How far each variance is above the mean: the part that covariates explain, and the rest.
        self.excess = np.stack([relative - rest, rest])
        self.informed = _basis(self.design, weights * self.pair_variances)
        #: Each pair's independent unit, where the variance is a sandwich.
        self.sandwich_units: Real = None
        if record.is_composite[0]:
            units = np.arange(data.n) if data.cluster is None else data.cluster
            self.sandwich_units = np.unique(units[rows], return_inverse=True)[1]
            # Unequal units count as fewer, by the rule of `estimation.leverage`.
            squares = np.bincount(self.sandwich_units, weights) ** 2
            self.df = max(squares.sum() ** 2 / (squares @ squares) - 1, 1.0)
        else:
            spread = np.sqrt(np.average(self.residuals**2, weights=weights))
            self.resampled = Resampled(self.residuals / spread, weights)

    def tests(self, markers: np.ndarray) -> np.ndarray:
        """Each column's statistic, p-value and estimate; NaN if the covariates determine it."""
        weights = self.weights
        regression = (weights * self.design.T) @ markers
        adjusted = markers - self.design @ regression
        squares, slopes = adjusted * adjusted, regression[1:]
        score = (weights * self.residuals) @ adjusted + weights @ self.efficient @ slopes
        of_covariates = np.sum(slopes * ((weights * self.efficient.T) @ self.efficient @ slopes), 0)
        # Pairs that say more count for more in the regression that gives the efficient score.
        informed = (weights * self.pair_variances * self.informed.T) @ adjusted
        spread, mean = weights @ squares, np.average(self.pair_variances, weights=weights)
        excess = (weights * self.excess) @ squares
        excess[1] -= np.sum(informed**2, axis=0) / mean
        if self.sandwich_units is None:
            unevenness = weights @ (squares * squares) - spread**2 / weights.sum()
            variance = self.variance * (spread + self._evident(excess, unevenness))
            information = variance + of_covariates
            z = score / np.sqrt(information)
            pvalue = self._pvalue(z, adjusted, np.nan_to_num(variance / spread / information))
        else:
            information = mean * (spread + excess.sum(axis=0)) + of_covariates
            terms = self.residuals[:, None] * (adjusted - self.informed @ informed)
            z, pvalue = self._by_sandwich(weights[:, None] * (terms + self.efficient @ slopes))
        whole = spread + np.sum(slopes**2, axis=0)
        determined = spread + of_covariates / self.variance <= _COLLINEAR * whole
        return np.where(determined, np.nan, [z * z, pvalue, score / information])

    def _evident(self, excess: np.ndarray, unevenness: np.ndarray) -> np.ndarray:
        """What to add to the permutation variance, if a marker goes with the pairs' variances.

        It does if its carriers are followed for longer. Each part of the excess is shrunk by the
        nonnegative garrote of Breiman (1995), to 0 if permuting the marker could well give it.
        """
        noise = np.average(self.excess**2, axis=1, weights=self.weights)[:, None] * unevenness
        kept = np.maximum(1 - _EVIDENT**2 * noise / excess**2, 0)
        return np.sum(excess * kept, axis=0, where=excess != 0)

    def _pvalue(self, z: np.ndarray, adjusted: np.ndarray, squared_scale: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        pvalue, far = 2 * ndtr(-np.abs(z)), np.flatnonzero(np.abs(z) > _CENTRAL)
        if len(far):
            coefficients = adjusted[:, far] * np.sqrt(squared_scale[far])
            pvalue[far] = self.resampled.both_tails(coefficients, z[far])
        return pvalue

    def _by_sandwich(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Student's test that the independent units' efficient scores (Lin 2005) have mean 0."""
        from scipy.special import stdtr

        parts = clusters.totals(self.sandwich_units, terms[None])[0]
        z = parts.sum(axis=0) / np.sqrt(len(parts) * parts.var(axis=0, ddof=1))
        return z, 2 * stdtr(self.df, -np.abs(z))
