"""A natural cubic spline on [0, 1], and coordinates in which it cannot fall.

The spline is g[0] w + sum_j g[j] v_j(w), for inner knots k_j and
v_j(w) = (w - k_j)+^3 - (1 - k_j) w+^3 - k_j (w - 1)+^3.

Between two knots its slope is a parabola, whose Bernstein coefficients are the slopes a and b at
those knots and a middle one, c. That parabola is never negative exactly when a and b are not, and
c >= -sqrt(a b). The next c follows from b and this c, so the slopes at the knots fix the spline.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from jax import numpy as jnp

from jaxbiv.parameters import Real

# The least slope at a knot. Above 0, so that the curve goes to infinity in both directions.
_LEAST = 1e-6
# A slope above this is 0, to the rounding of the coefficients.
_ROUNDING = -1e-7


class NaturalCubic(NamedTuple):
    inner: Sequence[Real]

    def _terms(self, w: Real, power: int) -> list[Real]:
        def past(knot: Real) -> Real:
            return jnp.maximum(w - knot, 0.0) ** power

        return [past(k) - (1 - k) * past(0.0) - k * past(1.0) for k in self.inner]

    def value(self, g: Sequence[Real], w: Real) -> Real:
        return g[0] * w + sum(a * v for a, v in zip(g[1:], self._terms(w, 3), strict=True))

    def slope(self, g: Sequence[Real], w: Real) -> Real:
        return g[0] + 3 * sum(a * v for a, v in zip(g[1:], self._terms(w, 2), strict=True))

    def gram(self) -> Real:
        """The covariance of the basis functions over the knots."""
        w = jnp.stack([jnp.asarray(knot, float) for knot in (0.0, *self.inner, 1.0)])
        columns = jnp.stack([w, *self._terms(w, 3)])
        centred = columns - columns.mean(axis=1, keepdims=True)
        return centred @ centred.T / len(w)

    @property
    def _widths(self) -> list[Real]:
        return [right - left for left, right in pairwise((0.0, *self.inner, 1.0))]

    def _floor(self, j: int, a: Real, c: Real) -> Real:
        """The least slope at the inner knot j, given the parabola that leads to it."""
        dip = jnp.where(c < 0, c * c / a, 0.0)
        if j + 1 < len(self.inner):
            return _LEAST + dip
        # The last parabola ends level, at its own c.
        before, after = self._widths[j:]
        return _LEAST + jnp.where(c < 0, dip, c * after / (before + after))

    def _parabolas(self, g: Sequence[Real]) -> list[tuple[Real, Real, Real]]:
        """a, c and b on each interval but the last."""
        found, a, c = [], g[0], g[0]
        for knot, (before, after) in zip(self.inner, pairwise(self._widths), strict=True):
            b = self.slope(g, knot)
            found.append((a, c, b))
            a, c = b, b + (b - c) * (after / before)
        return found

    def from_rises(self, rises: Sequence[Real]) -> list[Real]:
        """The coefficients of a spline that never falls, from numbers that are at least 0.

        Each is a knot's slope above its floor, times the width that the knot stands for.
        """
        widths = self._widths
        a = c = _LEAST + rises[0] / widths[0]
        g, bends = [a], []
        for j, (before, after) in enumerate(pairwise(widths)):
            b = self._floor(j, a, c) + rises[j + 1] * (2 / (before + after))
            bends.append((a - 2 * c + b) / before**2)
            a, c = b, b + (b - c) * (after / before)
        bends.append((a - c) / widths[-1] ** 2)
        return g + [(right - left) / 3 for left, right in pairwise(bends)]

    def to_rises(self, g: Sequence[Real]) -> list[Real]:
        widths = self._widths
        return [(g[0] - _LEAST) * widths[0]] + [
            (b - self._floor(j, a, c)) * (widths[j] + widths[j + 1]) / 2
            for j, (a, c, b) in enumerate(self._parabolas(g))
        ]

    def never_falls(self, g: Sequence[Real]) -> Real:
        good = (g[0] >= 0) & (self.slope(g, 1.0) >= _ROUNDING)
        for a, c, b in self._parabolas(g):
            a, c, b = (value - _ROUNDING for value in (a, c, b))
            good = good & (b >= 0) & ((c >= 0) | (c * c <= a * b))
        return good
