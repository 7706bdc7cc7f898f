"""Intervals from an estimate and its standard error, the model's own or the sandwich."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.errors import check_level, check_names
from jaxbiv.estimation.leverage import typical_members
from jaxbiv.estimation.problem import on_coefficients
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import is_infinite
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import EventRate, Parameter, Real

WALD_METHODS = ("auto", "wald", "transformed")
SIDES = ("both", "lower", "upper")
# A bias of this many standard errors takes a 95% interval's coverage only to 94.3%.
_HARMLESS_BIAS = 0.25


def tail_probability(level: float, side: str, family: int) -> float:
    """The chance to leave outside each finite end, for one of `family` simultaneous intervals."""
    check_level(level)
    check_names("side", [side], SIDES)
    return (1 - level) / family / (2 if side == "both" else 1)


def normal_cutoff(tail: float) -> float:
    return -NormalDist().inv_cdf(tail)


def cutoff(tail: float, df: Real) -> Real:
    """The value that Student's t exceeds with the chance `tail`. At inf it is the normal's."""
    if not np.isfinite(df).any():
        return np.full(np.shape(df), normal_cutoff(tail))[()]
    from scipy.special import stdtrit

    return np.where(np.isfinite(df), -stdtrit(df, tail), normal_cutoff(tail))[()]


def df_at_rows(
    record: Record, names: Sequence[str], matrices: Matrices, which: np.ndarray
) -> np.ndarray:
    """The fewest degrees of freedom among these parameters and the linear predictors at these rows.

    `which` gives each row's replicate. One sample may have many rows, and a batch one for each.
    """
    model = record.model
    df = np.min(record.df, axis=1, initial=np.inf, where=np.isin(model.free, names))[which]
    if not (matrices and (few := np.isfinite(record.df).any(axis=1)[which]).any()):
        return df
    contrasts, place = record.contrasts(), np.arange(len(which)) * record.single
    for predictor in (own for own in model.acting if own.target in matrices):
        free = on_coefficients(model, predictor, matrices[predictor.target]).free
        rows = np.zeros((len(record.values), place.max() + 1, free.shape[1]))
        rows[which, place] = free
        of_rows = contrasts.of_predictor(predictor.target, rows)[which, place]
        df = np.where(few, np.minimum(df, of_rows), df)
    return df


def pvalues(statistics: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The two-sided p-values of Student's t, for one axis of statistics."""
    normal = np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistics])
    if not np.isfinite(df).any():
        return normal
    from scipy.special import stdtr

    return np.where(np.isfinite(df), 2 * stdtr(df, -abs(statistics)), normal)


def wald_limits(
    parameter: Parameter, estimate: np.ndarray, stderr: np.ndarray, cutoff: Real, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Limits on the natural scale for "wald", and otherwise on the link scale."""
    plain = [estimate + sign * cutoff * stderr for sign in (-1, 1)]
    if method == "wald":
        return plain[0], plain[1]
    with np.errstate(all="ignore"):
        centre, spread = parameter.link(estimate, np), stderr * parameter.link_slope(estimate)
        linked = [parameter.unlink(centre + sign * cutoff * spread, np) for sign in (-1, 1)]
    limits = np.where((stderr == 0) | np.isinf(centre), plain, linked)
    lower, upper = np.clip(limits, parameter.lower, parameter.upper)
    return lower, upper


def can_reach_a_bound(model: Model, name: str) -> bool:
    parameter = model.parameters[name]
    is_closed = bool(parameter.closed_ends) and not isinstance(parameter, EventRate)
    return is_closed and not model.varies(model.tied_to(name))


def cut_at_the_bound(
    model: Structure, name: str, estimate: Real, stderr: Real, cutoff: Real, offset: Real = 1.0
) -> np.ndarray:
    """Wald's limits on a scale that goes smoothly through the bound, cut there (Andrews 1999).

    A link is infinite at the bound, and no sample is large enough for it to be linear nearby.
    """
    own = model.parameters[name]
    if name in model.law.clock_rates:
        # The root steadies the variance of a count over an exposure.
        with np.errstate(all="ignore"):
            root, half = np.sqrt(estimate), cutoff * stderr / (2 * np.sqrt(estimate))
            upper = np.where(estimate > 0, (root + half) ** 2, cutoff * stderr)
            return np.array(
                [np.where(estimate > 0, np.maximum(root - half, 0) ** 2, 0 * stderr), upper]
            )
    if own.closed == "both" or model.roles[name].kind == "margin":
        plain = wald_limits(Parameter.real(name), estimate, stderr, cutoff, "auto")
        return np.clip(plain, own.lower, own.upper)
    # The scale is log(offset + d), where d runs from 0 at the closed end to infinity at the other.
    near, far = (own.lower, own.upper) if own.closed == "lower" else (own.upper, own.lower)
    with np.errstate(all="ignore"):
        if np.isinf(far):
            distance, slope = abs(estimate - near), 1.0
        else:
            distance = (estimate - near) / (far - estimate)
            slope = abs(far - near) / (far - estimate) ** 2
        half = cutoff * stderr * slope / (offset + distance)
        ends = np.maximum((offset + distance) * np.exp([-half, half]) - offset, 0.0)
        shares = 1 - 1 / (1 + ends)
        found = near + (np.sign(far) * ends if np.isinf(far) else (far - near) * shares)
    return found if own.closed == "lower" else found[::-1]


@np.errstate(all="ignore")
def share_of_bias(record: Record) -> np.ndarray:
    """How much of each estimate's bias the default interval allows for, laid out as the values."""
    if (bias := record.arrays.bias) is None:
        return np.zeros(record.values.shape)
    # The share of the bias rises smoothly to all of it, at twice the harmless size.
    share = np.clip(np.abs(bias) / (_HARMLESS_BIAS * record.arrays.stderr) - 1, 0, 1)
    return np.nan_to_num(share)


@assumes("A Wald interval", COMPOSITE)
def parameter_limits(
    record: Record, method: str, tail: float, names: Sequence[str], stderr: np.ndarray
) -> np.ndarray:
    """Limits of free parameters, as (2, replicates, names). `stderr` is laid out as the values."""
    model, offset = record.model, np.ones(len(record.values))
    if (few := np.isfinite(record.df).any(axis=1)).any():
        # As in Fisher's (1925) transformation of an intraclass correlation: the larger the
        # clusters, the nearer to the bound is a dependence's error still in proportion to it.
        offset = np.where(few, 2 / typical_members(record.data), 1.0)
    found = np.empty((2, len(record.values), len(names)))
    for place, name in enumerate(names):
        i = model.free.index(name)
        reach = cutoff(tail, record.df[:, i])
        own = record.values[:, i], np.where(record.solution.converged, stderr[:, i], np.nan)
        if method == "auto" and can_reach_a_bound(model, name):
            found[:, :, place] = cut_at_the_bound(model, name, *own, reach, offset)
        else:
            found[:, :, place] = wald_limits(model.parameters[name], *own, reach, method)
        if method == "auto" and name in (*model.curve_names(0), *model.curve_names(1)):
            # A spline's first slope can lie at 0, where its log has no error worth the name.
            plain = wald_limits(model.parameters[name], *own, reach, "wald")
            cut = np.maximum(plain, model.parameters[name].lower)
            found[:, :, place] = np.where(record.arrays.on_bound[:, i], cut, found[:, :, place])
        # With no profile to turn to, nothing limits a parameter that was held on its bound.
        unknown = record.is_sandwich & record.solution.converged & np.isnan(own[1])
        unknown |= is_infinite(model, record.arrays)[:, i]
        found[:, unknown, place] = [[model.parameters[name].lower], [model.parameters[name].upper]]
        if method == "auto" and record.arrays.bias is not None:
            # One limit moves out to that of the unbiased estimate.
            bias, share = record.arrays.bias[:, i], share_of_bias(record)[:, i]
            wider = reach * np.where(share > 0, own[1], 0.0) * (record.arrays.inflation - 1)
            shift = np.nan_to_num(-share * (bias + np.sign(bias) * wider))
            found[:, :, place] += [np.minimum(shift, 0), np.maximum(shift, 0)]
    return found


@assumes("The sandwich covariance", COMPOSITE)
def robust_cov(record: Record) -> np.ndarray:
    """The plain sandwich, unless the record's own errors are robust already."""
    if record.is_sandwich.all():
        return record.solution.cov
    is_sandwich = record.is_sandwich[:, None, None]
    return np.where(is_sandwich, record.solution.cov, record.curvature.sandwich)
