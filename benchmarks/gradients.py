"""The likelihoods of `baselines`, each with its gradient in z, derived by hand.

A name `by_x` holds each pair's derivative in x. For a positive x it is the derivative in log x,
unless a comment says otherwise.
"""

import numpy as np
from scipy import special, stats


def fgm(z, t1, l1, d1, t2, l2, d2):
    """It calls no helper, so that Numba can compile it as it stands."""
    shape1, shape2, phi = np.exp(z[1]), np.exp(z[4]), z[6]
    a, b = z[0] + shape1 * l1 + z[2] * t1, z[3] + shape2 * l2 + z[5] * t2
    x, y = np.exp(a), np.exp(b)
    tail1, tail2 = (1 + d1) * np.exp(-x), (1 + d2) * np.exp(-y)
    lean1, lean2 = 1 - tail1, 1 - tail2
    slope1, slope2 = shape1 + z[2] * t1, shape2 + z[5] * t2
    leans = lean1 * lean2
    bracket = 1 + phi * leans
    events = d1 @ (a + np.log(slope1) - l1) + d2 @ (b + np.log(slope2) - l2)
    value = events + (np.log(bracket) - x - y).sum()

    pull = phi / bracket
    by_x, by_y = d1 + x * (pull * lean2 * tail1 - 1), d2 + y * (pull * lean1 * tail2 - 1)
    share1, share2 = d1 / slope1, d2 / slope2
    first = (by_x.sum(), shape1 * (by_x @ l1 + share1.sum()), (by_x + share1) @ t1)
    second = (by_y.sum(), shape2 * (by_y @ l2 + share2.sum()), (by_y + share2) @ t2)
    return value, np.array((*first, *second, (leans / bracket).sum()))


def _on_weibulls(law):
    """Add Weibull margins to a law, which gives its value and derivatives in a, b and z[4].

    a and b are the logs of the cumulative hazards.
    """

    def joined(z, t1, l1, d1, t2, l2, d2):
        shape1, shape2 = np.exp(z[1]), np.exp(z[3])
        a, b = shape1 * (l1 - z[0]), shape2 * (l2 - z[2])
        value, by_x, by_y, last = law(a, d1, b, d2, z[4])
        value += d1 @ (a + z[1] - l1) + d2 @ (b + z[3] - l2)
        by_x, by_y = by_x + d1, by_y + d2
        first = (-shape1 * by_x.sum(), by_x @ a + d1.sum())
        second = (-shape2 * by_y.sum(), by_y @ b + d2.sum())
        return value, np.array((*first, *second, last))

    return joined


@_on_weibulls
def clayton(a, d1, b, d2, theta):
    x, y = theta * np.exp(a), theta * np.exp(b)
    p, q = np.exp(x), np.exp(y)
    total, power, both = p + q - 1, 1 / theta + d1 + d2, d1 @ d2
    inner, pull = np.log(total), power / total
    value = d1 @ x + d2 @ y + both * np.log1p(theta) - power @ inner
    by_x, by_y = x * (d1 - pull * p), y * (d2 - pull * q)
    last = (by_x + by_y).sum() / theta + both / (1 + theta) + inner.sum() / theta**2
    return value, by_x, by_y, last


def _gumbel(a, d1, b, d2, theta):
    p, q = np.exp(theta * a), np.exp(theta * b)
    log_s, share = np.log(p + q) / theta, p / (p + q)
    s, both, excess = np.exp(log_s), d1 * d2, theta - 1
    slopes, pull = d1 @ (a - log_s) + d2 @ (b - log_s), both / (s + excess)
    value = excess * slopes + both @ np.log1p(excess / s) - s.sum()
    by_s = -excess * (d1 + d2 + pull) - s
    last = slopes + pull.sum() + by_s @ (b + share * (a - b) - log_s) / theta
    return value, excess * d1 + by_s * share, excess * d2 + by_s * (1 - share), last


gumbel = _on_weibulls(_gumbel)


@_on_weibulls
def hougaard(a, d1, b, d2, alpha):
    value, by_x, by_y, last = _gumbel(a, d1, b, d2, 1 / alpha)
    return value, by_x, by_y, -last / alpha**2


def _marcum(u, v):
    """Marcum's Q(sqrt(2u), sqrt(2v)), and its derivatives in log u and log v."""
    root = 2 * np.sqrt(u * v)
    decay = np.exp(root - u - v)
    by_u, by_v = decay * root / 2 * special.i1e(root), -decay * v * special.i0e(root)
    return stats.ncx2._sf(2 * v, 2, 2 * u), by_u, by_v


def _downton_both(x, y, rho):
    """Like the next two, it gives each pair's term and derivatives in log x, log y and rho."""
    k = 1 / (1 - rho)
    root = 2 * k * np.sqrt(rho * x * y)
    bessel = special.i0e(root)
    pull = root / 2 * special.i1e(root) / bessel
    by_rho = pull * (1 / rho + 2 * k) + k - k * k * (x + y)
    return np.log(k * bessel) + root - k * (x + y), pull - k * x, pull - k * y, by_rho


def _downton_first(x, y, rho):
    k = 1 / (1 - rho)
    q, by_u, by_v = _marcum(rho * k * x, k * y)
    return np.log(q) - x, by_u / q - x, by_v / q, (by_u * (1 / rho + k) + by_v * k) / q


def _downton_neither(x, y, rho):
    k, tail1, tail2 = 1 / (1 - rho), np.exp(-x), np.exp(-y)
    q, q_by_y, q_by_x = _marcum(rho * k * y, k * x)
    r, r_by_y, r_by_x = _marcum(k * y, rho * k * x)
    survival = tail2 * q + tail1 * (1 - r)
    by_x = tail2 * q_by_x - tail1 * (x * (1 - r) + r_by_x)
    by_y = tail2 * (q_by_y - y * q) - tail1 * r_by_y
    by_rho = tail2 * (q_by_y / rho + k * (q_by_x + q_by_y))
    by_rho -= tail1 * (r_by_x / rho + k * (r_by_x + r_by_y))
    return np.log(survival), by_x / survival, by_y / survival, by_rho / survival


@_on_weibulls
def downton(a, d1, b, d2, rho):
    x, y = np.exp(a), np.exp(b)
    terms, by_x, by_y, by_rho = np.empty((4, len(x)))
    both, first, second, neither = ((d1 == i) & (d2 == j) for i in (1, 0) for j in (1, 0))
    for at, case in ((both, _downton_both), (first, _downton_first), (neither, _downton_neither)):
        terms[at], by_x[at], by_y[at], by_rho[at] = case(x[at], y[at], rho)
    at = second
    terms[at], by_y[at], by_x[at], by_rho[at] = _downton_first(y[at], x[at], rho)
    return terms.sum(), by_x, by_y, by_rho.sum()


def _shocks(own, other, both, power, t1, l1, d1, t2, l2, d2):
    """Marshall and Olkin's law. The derivatives are in the three rates, then in log shape."""
    shape, tie = np.exp(power), d1 * d2 * (t1 == t2)
    first, second, ties = d1 - tie, d2 - tie, tie.sum()
    late1, late2 = t1 > t2, t2 > t1
    rate1, rate2 = own + both * late1, other + both * late2
    x, y = np.exp(shape * l1), np.exp(shape * l2)
    last, log_last = np.maximum(x, y), np.maximum(l1, l2)
    events, logs = d1.sum() + second.sum(), d1 @ l1 + second @ l2
    sums = x.sum(), y.sum(), last.sum()
    value = first @ np.log(rate1) + second @ np.log(rate2) + ties * np.log(both)
    value += events * power + (shape - 1) * logs - own * sums[0] - other * sums[1] - both * sums[2]
    share1, share2 = first / rate1, second / rate2
    return value, (
        share1.sum() - sums[0],
        share2.sum() - sums[1],
        share1 @ late1 + share2 @ late2 + ties / both - sums[2],
        events + shape * (logs - own * (x @ l1) - other * (y @ l2) - both * (last @ log_last)),
    )


def marshall_olkin(z, *data):
    rates = np.exp(z[:3])
    value, slopes = _shocks(*rates, z[3], *data)
    return value, np.array((*(rates * slopes[:3]), slopes[3]))


def linear(z, t1, l1, d1, t2, l2, d2):
    excess, second, shape = np.exp(z)
    tie, late = d1 * d2 * (t1 == t2), t1 > t2
    first, rate, log_last = d1 - tie, excess + second * late, np.maximum(l1, l2)
    x, last = np.exp(shape * l1), np.exp(shape * log_last)
    events, logs, seconds = first.sum() + d2.sum(), first @ l1 + d2 @ l2, d2.sum()
    own, shared, share = excess * x.sum(), second * last.sum(), first / rate
    value = first @ np.log(rate) + seconds * z[1] + events * z[2] + (shape - 1) * logs
    gradient = (
        excess * share.sum() - own,
        second * (share @ late) + seconds - shared,
        events + shape * (logs - excess * (x @ l1) - second * (last @ log_last)),
    )
    return value - own - shared, np.array(gradient)


def freund(z, t1, l1, d1, t2, l2, d2, sign=1):
    one, two, one_alone, two_alone, shape = np.exp(z)
    a, b, total = sign * shape * l1, sign * shape * l2, one + two
    ahead = (a < b) | ((a == b) & (d1 >= d2))
    log_low, log_high = np.minimum(a, b), np.maximum(a, b)
    low, high = np.exp(log_low), np.exp(log_high)
    first, other = np.where(ahead, one, two), np.where(ahead, two, one)
    prime, gap = np.where(ahead, two_alone, one_alone), high - low
    early, late = np.where(ahead, d1, d2) > 0, np.where(ahead, d2, d1)

    # An unseen first failure is integrated over the gap. `bend` is that integral's slope in `net`.
    net, rates = total - prime, first * np.where(late, prime, 1)
    integral, growth = gap * special.exprel(net * gap), np.exp(net * gap)
    bend = np.where(np.abs(net * gap) < 1e-6, gap * gap / 2, (gap * growth - integral) / net)
    unseen = np.where(late, other, 1) + rates * integral
    terms = np.where(early, np.log(rates) - prime * gap, np.log(unseen) - total * gap)
    events, logs, exposure = d1.sum() + d2.sum(), d1 @ l1 + d2 @ l2, low.sum()
    value = terms.sum() - total * exposure + events * z[4] + (sign * shape - 1) * logs

    pull = rates / unseen
    share, drift = pull * integral, pull * bend - gap
    by_first = np.where(early, 1, share + first * drift)
    by_other = np.where(early, 0, late * (1 - share) + other * drift)
    by_prime = np.where(early, late - prime * gap, late * share - prime * pull * bend)
    # The gap may be zero, so this one is in the gap itself.
    by_gap = np.where(early, -prime, pull * growth - total)
    stretch = by_gap @ (high * log_high - low * log_low) - total * (low @ log_low)
    gradient = (
        np.where(ahead, by_first, by_other).sum() - one * exposure,
        np.where(ahead, by_other, by_first).sum() - two * exposure,
        by_prime @ ~ahead,
        by_prime @ ahead,
        stretch + events + sign * shape * logs,
    )
    return value, np.array(gradient)


def dprh(z, *data):
    return freund(z, *data, sign=-1)
