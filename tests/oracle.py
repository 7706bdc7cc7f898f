"""Log-likelihoods at high precision, from each copula's survival function alone."""

from functools import cache

import mpmath as mp


def _frank(u, v, theta):
    return -mp.log1p(mp.expm1(-theta * u) * mp.expm1(-theta * v) / mp.expm1(-theta)) / theta


def _plackett(u, v, theta):
    s = 1 + (theta - 1) * (u + v)
    return (s - mp.sqrt(s * s - 4 * theta * (theta - 1) * u * v)) / (2 * (theta - 1))


def _joe(u, v, theta):
    a, b = (1 - u) ** theta, (1 - v) ** theta
    return 1 - (a + b - a * b) ** (1 / theta)


def _bb1(u, v, theta, delta):
    return (1 + ((u**-theta - 1) ** delta + (v**-theta - 1) ** delta) ** (1 / delta)) ** (
        -1 / theta
    )


def _gaussian(u, v, rho):
    """Sheppard's integral over the angle."""
    h, k = (mp.sqrt(2) * mp.erfinv(2 * p - 1) for p in (u, v))

    def height(angle):
        cos, sin = mp.cos_sin(angle)
        return mp.exp((2 * h * k * sin - h * h - k * k) / (2 * cos * cos))

    return u * v + mp.quad(height, [0, mp.asin(rho)], method="gauss-legendre") / (2 * mp.pi)


COPULAS = {
    "fgm": lambda u, v, phi: u * v * (1 + phi * (1 - u) * (1 - v)),
    "clayton": lambda u, v, theta: (u**-theta + v**-theta - 1) ** (-1 / theta),
    "gumbel": lambda u, v, theta: mp.exp(
        -(((-mp.log(u)) ** theta + (-mp.log(v)) ** theta) ** (1 / theta))
    ),
    "amh": lambda u, v, theta: u * v / (1 - theta * (1 - u) * (1 - v)),
    "frank": _frank,
    "joe": _joe,
    "plackett": _plackett,
    "bb1": _bb1,
    "gaussian": _gaussian,
}


def logliks(law, params, rotation, rows, digits):
    """For unit exponential margins. A derivative is a difference over a very short interval."""
    with mp.workdps(digits):
        values, step = [mp.mpf(v) for v in params.values()], mp.mpf(10) ** -14

        def copula(u, v):
            return min(u, v) if min(u, v) == 0 or max(u, v) == 1 else COPULAS[law](u, v, *values)

        @cache
        def survival(t1, t2):
            u, v = mp.exp(-t1), mp.exp(-t2)
            if rotation == 180:
                return u + v - 1 + copula(1 - u, 1 - v)
            if rotation:
                return v - copula(1 - u, v) if rotation == 90 else u - copula(u, 1 - v)
            return copula(u, v)

        def ends(lower, upper):
            lower, upper = mp.mpf(lower), mp.mpf(upper)
            return (lower, upper, 1) if lower < upper else (lower, lower * (1 + step), lower * step)

        found = []
        for row in rows:
            (a, b, first), (c, d, second) = ends(*row[:2]), ends(*row[2:])
            mass = survival(a, c) - survival(a, d) - survival(b, c) + survival(b, d)
            trusted = mass > mp.mpf(10) ** (12 - digits)
            found.append(float(mp.log(mass / first / second)) if trusted else float("nan"))
        return found
