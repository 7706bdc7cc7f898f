"""`Model`: the public face of a law, its margins, covariates and constraints."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from jaxbiv.checks import check_aligned, check_broadcast
from jaxbiv.data.covariates import Covariates
from jaxbiv.data.pairs import Pairs, check_pairs, side_index
from jaxbiv.designs.formulas import parse
from jaxbiv.display import Displayed, Part
from jaxbiv.errors import InputError, check_count
from jaxbiv.margins.cures import CURES
from jaxbiv.models import integrals, likelihood, measures, origins
from jaxbiv.models.binding import AtCovariates, Coded, bind, bind_data
from jaxbiv.models.form import EFFECTS, Form
from jaxbiv.models.predictors import SIDES
from jaxbiv.models.structure import Structure
from jaxbiv.models.univariate import (
    Joint,
    Univariate,
    Variable,
    after,
    as_floats,
    at,
    by,
    partner_seen,
)
from jaxbiv.parameters import Params, Real
from jaxbiv.public import described
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.runtime.streams import as_key

#: The most pairs that `sample` or `simulate` returns at once: about 16 GB.
MAX_PAIRS = 500_000_000


@under_standard_settings
@described(
    params="A dict with a value for each name in `free`, such as a fit's `params`.",
    covariates="For a model with a formula: a data frame, or a dict of numbers or columns.",
    t1="Times of side 1: a number or an array.",
    t2="Times of side 2, which broadcast against `t1` and the covariates' rows.",
    side="1 or 2.",
)
class Model(Structure, Displayed):
    """An immutable, hashable model of two times, T1 and T2. Build one with `jaxbiv.model`.

    Methods take the parameters as a dict, and work under `jit`, `vmap` and `grad`. Times, the
    covariates' rows and any parameters that are arrays broadcast against each other, and the result
    has their common shape. With a fit's parameters use `fit.model`, which keeps the levels, centres
    and knots that it took from the data.

    Example:
        >>> model = jb.model("clayton", "exponential")
        >>> params = {"rate1": 1.0, "rate2": 2.0, "theta": 2.0}
        >>> print(f"{model.sf(params, 0.5, 0.5):.3f} {model.kendall_tau(params):.3f}")
        0.331 0.500
        >>> print(np.round(model.marginal(params, 1).sf([1.0, 2.0]), 3))
        [0.368 0.135]
    """

    _public = (
        *("name", "parameters", "free", "at_tau", "loglik", "sample"),
        *("logpdf", "pdf", "logsf", "sf", "logcdf", "cdf", "warranty"),
        *("marginal", "conditional", "minimum", "maximum", "incidence", "prob_first", "prob_tie"),
        *("mean", "variance", "moment", "pearson"),
        *("kendall_tau", "spearman_rho", "cross_ratio", "local_dependence"),
    )

    def loglik(self, params: Params, data: Pairs) -> Real:
        """The log-likelihood of censored data, pair by pair.

        Args:
            data: One sample or a batch, with any covariates that the formulas use.

        Returns:
            Each pair's log-likelihood times its weight, with the shape `data.shape`.
        """
        check_pairs(data)
        model, matrices = bind_data(self, data, params)
        p = model.complete(params, matrices)
        return likelihood.loglik(model, p, data.unclustered, matrices)

    def sample(self, key: Real, params: Params, n: int, covariates: AtCovariates = None) -> Real:
        """Draw uncensored times. `jaxbiv.simulate` gives censored `Pairs`.

        Args:
            key: A JAX key, or a whole-number seed.
            n: The number of pairs, at most 500 million.
            covariates: For a model with a formula: a data frame or a dict, with one row or n.

        Returns:
            Exact draws of (T1, T2), with shape (n, 2). A unit that never fails has inf.
        """
        joint = joint_at(self, params, covariates, sampled=True)
        for values in jax.tree.leaves(joint.local):
            if np.shape(values) not in ((), (1,), (n,)):
                raise InputError(f"The covariates have {len(values)} rows: give one, or n = {n}.")
        return measures.sample(check_count("n", n, 1, MAX_PAIRS), joint, as_key(key))

    def logpdf(self, params: Params, t1: Real, t2: Real, covariates: AtCovariates = None) -> Real:
        """The log of the joint density.

        Returns:
            Its values. On a singular law's line, the density is that along the line in t1.
        """
        return measures.log_density(*_at_times(self, params, covariates, t1, t2))

    def pdf(self, params: Params, t1: Real, t2: Real, covariates: AtCovariates = None) -> Real:
        """The joint density.

        Returns:
            Its values. On a singular law's line, the density is that along the line in t1.
        """
        return measures.chance(at, *_at_times(self, params, covariates, t1, t2))

    def logsf(self, params: Params, t1: Real, t2: Real, covariates: AtCovariates = None) -> Real:
        """The log of the joint survival function.

        Returns:
            log P(T1 > t1, T2 > t2).
        """
        return measures.log_chance(after, *_at_times(self, params, covariates, t1, t2))

    def sf(self, params: Params, t1: Real, t2: Real, covariates: AtCovariates = None) -> Real:
        """The joint survival function.

        Returns:
            P(T1 > t1, T2 > t2).
        """
        return measures.chance(after, *_at_times(self, params, covariates, t1, t2))

    def logcdf(self, params: Params, t1: Real, t2: Real, covariates: AtCovariates = None) -> Real:
        """The log of the joint distribution function.

        Returns:
            log P(T1 <= t1, T2 <= t2).
        """
        return measures.log_chance(by, *_at_times(self, params, covariates, t1, t2))

    def cdf(self, params: Params, t1: Real, t2: Real, covariates: AtCovariates = None) -> Real:
        """The joint distribution function.

        Returns:
            P(T1 <= t1, T2 <= t2).
        """
        return measures.chance(by, *_at_times(self, params, covariates, t1, t2))

    def warranty(self, params: Params, t1: Real, t2: Real, covariates: AtCovariates = None) -> Real:
        """The chance of failing inside a warranty that ends at age t1 or at usage t2.

        Returns:
            P(T1 <= t1, T2 <= t2), as `cdf` does.
        """
        return self.cdf(params, t1, t2, covariates)

    def marginal(self, params: Params, side: int, covariates: AtCovariates = None) -> Univariate:
        """The distribution of one side, whatever happens to its partner.

        Returns:
            A `Univariate` for T1 or T2, with `sf`, `hazard`, `quantile` and the like.
        """
        variable = Variable(Joint.marginal, (side_index(side),))
        return Univariate(variable, joint_at(self, params, covariates), {"covariates": covariates})

    def conditional(
        self,
        params: Params,
        side: int,
        covariates: AtCovariates = None,
        *,
        failed_at: Real = None,
        failed_by: Real = None,
        survived: Real = None,
    ) -> Univariate:
        """The distribution of one side, given exactly one fact about its partner.

        Args:
            failed_at: The partner failed at this time.
            failed_by: The partner had failed by this time.
            survived: The partner outlived this time.

        Returns:
            A `Univariate` for that side's time.

        Example:
            >>> model = jb.model("clayton", "exponential")
            >>> params = {"rate1": 1.0, "rate2": 2.0, "theta": 2.0}
            >>> print(f"{model.conditional(params, 2, survived=0.5).sf(0.5):.3f}")
            0.546
        """
        partner = partner_seen(failed_at, failed_by, survived)
        variable = Variable(Joint.conditional, (side_index(side),))
        given = {"covariates": covariates, "the partner's time": (failed_at, failed_by, survived)}
        return Univariate(variable, joint_at(self, params, covariates), given, partner)

    def minimum(self, params: Params, covariates: AtCovariates = None) -> Univariate:
        """The distribution of a series system's life.

        Returns:
            A `Univariate` for min(T1, T2).
        """
        joint = joint_at(self, params, covariates)
        return Univariate(Variable(Joint.minimum), joint, {"covariates": covariates})

    def maximum(self, params: Params, covariates: AtCovariates = None) -> Univariate:
        """The distribution of a parallel system's life.

        Returns:
            A `Univariate` for max(T1, T2).
        """
        joint = joint_at(self, params, covariates)
        return Univariate(Variable(Joint.maximum), joint, {"covariates": covariates})

    def prob_first(self, params: Params, covariates: AtCovariates = None) -> Real:
        """The chance that side 1 fails first.

        Returns:
            P(T1 < T2).
        """
        return integrals.prob_first(*joint_at(self, params, covariates))

    def incidence(
        self, params: Params, side: int, t: Real, covariates: AtCovariates = None
    ) -> Real:
        """One side's cumulative incidence.

        Args:
            t: A time, or an array of them.

        Returns:
            The chance that this side fails first, and by t.
        """
        check_aligned({"covariates": covariates, "t": t})
        joint, t = joint_at(self, params, covariates), as_floats("t", t)
        check_broadcast(joint.local, t)
        return integrals.incidence[side_index(side)](*joint, t)

    def prob_tie(self, params: Params, covariates: AtCovariates = None) -> Real:
        """The chance that both fail at the same time.

        Returns:
            P(T1 = T2 < inf), which is 0 unless the law has mass on that line.
        """
        return integrals.prob_tie(*joint_at(self, params, covariates))

    def moment(self, params: Params, a: float, b: float, covariates: AtCovariates = None) -> Real:
        """A product moment.

        Args:
            a, b: The powers of T1 and T2. One may be negative only if its side always fails.

        Returns:
            E[T1^a T2^b]: inf where it diverges, and NaN where it converges too slowly to tell.
        """
        orders = (float(a), float(b))
        if any(order < 0 and self.may_cure(k) for k, order in enumerate(orders)):
            raise InputError("A side that may never fail has no moments of negative order here.")
        return integrals.product_moment(*joint_at(self, params, covariates), orders, (0.0, 0.0))

    def mean(self, params: Params, covariates: AtCovariates = None) -> Real:
        """The mean of each side.

        Returns:
            E[T1] and E[T2], on a last axis. One that diverges is inf.
        """
        return measures.mean(joint_at(self, params, covariates))

    def variance(self, params: Params, covariates: AtCovariates = None) -> Real:
        """The variance of each side.

        Returns:
            Those of T1 and T2, on a last axis. One that diverges is inf.
        """
        return measures.variance(joint_at(self, params, covariates))

    def pearson(self, params: Params, covariates: AtCovariates = None) -> Real:
        """Pearson's correlation of the two times.

        Returns:
            The correlation, which is NaN where a variance does not exist.
        """
        return measures.pearson(joint_at(self, params, covariates))

    def kendall_tau(self, params: Params, covariates: AtCovariates = None) -> Real:
        """Kendall's rank correlation of the two times.

        Args:
            covariates: A data frame or a dict. Needed only if a formula acts on the dependence.

        Returns:
            Tau, from -1 to 1: in closed form where the law has one, and else by quadrature.
        """
        return integrals.kendall_tau(*_dependence(self, params, covariates))

    def spearman_rho(self, params: Params, covariates: AtCovariates = None) -> Real:
        """Spearman's rank correlation of the two times.

        Args:
            covariates: A data frame or a dict. Needed only if a formula acts on the dependence.

        Returns:
            Rho, from -1 to 1: in closed form where the law has one, and else by quadrature.
        """
        return integrals.spearman_rho(*_dependence(self, params, covariates))

    def cross_ratio(
        self, params: Params, t1: Real, t2: Real, covariates: AtCovariates = None
    ) -> Real:
        """Oakes's ratio: one side's hazard if its partner failed, over that if it survived.

        Returns:
            S f/(dS/dt1 dS/dt2), which is 1 under independence.
        """
        return measures.odds_ratio(after, *_at_times(self, params, covariates, t1, t2))

    def local_dependence(
        self, params: Params, t1: Real, t2: Real, covariates: AtCovariates = None
    ) -> Real:
        """The cross-ratio of reversed hazards (Sankaran and Gleeja 2006).

        Returns:
            F f/(dF/dt1 dF/dt2), which is 1 under independence.
        """
        return measures.odds_ratio(by, *_at_times(self, params, covariates, t1, t2))

    def at_tau(self, params: Params) -> dict[str, Real]:
        """Solve for the dependence parameter that gives a Kendall's tau.

        Args:
            params: A dict of numbers, which JAX may not trace, with "tau" in place of the
                dependence parameter.

        Returns:
            `params` with the dependence parameter in place of "tau", or unchanged if it has no
            "tau". With a formula on the dependence, tau is that where the covariates are zero.

        Example:
            >>> model = jb.model("clayton", "exponential")
            >>> print(f"{model.at_tau({'rate1': 1.0, 'rate2': 2.0, 'tau': 0.5})['theta']:.3f}")
            2.000
        """
        if not isinstance(params, Mapping) or "tau" not in params or "tau" in self.parameters:
            return params  # type: ignore[return-value]
        rest, name = {k: v for k, v in params.items() if k != "tau"}, self.law.dependence
        if name is None or any(n in params or n in self.constants for n in self.tied_to(name)):
            raise InputError(f"tau cannot be given here: give {self.law.name}'s own parameters.")
        return rest | {name: _solve_tau(self, rest, name, float(params["tau"]))}

    @property
    def name(self) -> str:
        """The law and the margins in short, such as "clayton / weibull"."""
        sides = zip(self.margins, self.cure, strict=True)
        names = (f"{margin.name} {cure}" if cure else margin.name for margin, cure in sides)
        margins = " and ".join(dict.fromkeys(names))
        return f"{self.law.name}{self.rotation or ''} / {margins}"

    def describe(self) -> list[str]:
        """The parameterisation, in lines of text."""
        settings = "".join(f"; {key} = {value}" for key, value in self.law.settings.items())
        turned = f"; rotated by {self.rotation} degrees" if self.rotation else ""
        lines = [f"Law {self.law.name}: {self.law.formula}{settings}{turned}"]
        for margin in dict.fromkeys(self.margins):
            note = "".join(
                f", with {k} = {v:g}" for k, v in self.law.replaced_by_rates(margin).items()
            )
            note += "".join(f"; {k} = {np.round(v, 4)}" for k, v in margin.settings.items() if v)
            lines.append(f"Margin {margin.name}: {margin.formula}{note}")
        for name in dict.fromkeys(filter(None, self.cure)):
            sides = " and ".join(f"side {k + 1}" for k in (0, 1) if self.cure[k] == name)
            lines.append(f"Cure ({name}) on {sides}: {CURES[name].formula}, with the margin's S0")
        lines += self.law.formula_legend()
        if self.has_effects:
            formulas = " | ".join(dict.fromkeys(self.formulas.get(side, "none") for side in SIDES))
            lines.append(f"Covariates ({EFFECTS[self.effect]}): {formulas}")
        for target, formula in self.formulas.items():
            if target not in SIDES:
                scale = self.declared[target].link_name
                lines.append(f"Covariates on the {scale} scale of {target}: {formula}")
        return lines + origins.in_words(self)

    def _standing(self, name: str) -> str:
        if name in self.constants:
            return f"fixed at {self.constants[name]:g}"
        return "free" if name in self.free else f"tied to {self.leaders[name]}"

    def _parts(self) -> list[Part]:
        import pandas as pd

        rows = {name: (own.range, self._standing(name)) for name, own in self.parameters.items()}
        table = pd.DataFrame.from_dict(rows, "index", columns=["range", "status"])
        parts: list[Part] = [*self.describe(), "", table]
        if any(predictor.design is None for predictor in self.predictors):
            parts.append("The formulas' coefficients get their names from the data: see fit.model.")
        return parts

    def __repr__(self) -> str:
        return f"Model({self.name}; free: {', '.join(self.free)})"


def joint_at(
    model: Structure, params: Params, covariates: AtCovariates, sampled: bool = False
) -> Joint:
    """The distribution at the user's parameters and covariates, which are checked.

    The covariates of a sample are a data set of their own, which a formula may learn from.
    """
    bound, matrices = bind(model, covariates, params)
    fresh = (new for old, new in zip(model.predictors, bound.predictors, strict=True) if old != new)
    if not sampled and (
        learnt := [p.formula for p in fresh if p.design and p.design.has_summaries]
    ):
        raise InputError(
            f"This model has met no data, so {learnt[0]!r} has no centres, knots or reference "
            "levels. With a fit's parameters, use fit.model. Otherwise state them in the formula, "
            "as in I(age - 50) or C(arm, levels=['a', 'b'])."
        )
    return Joint(bound.form, bound.at_rows(bound.complete(params, matrices), matrices))


def _at_times(
    model: Structure, params: Params, covariates: AtCovariates, t1: Real, t2: Real
) -> tuple[Joint, Real, Real]:
    check_aligned({"covariates": covariates, "t1": t1, "t2": t2})
    joint, t1, t2 = joint_at(model, params, covariates), as_floats("t1", t1), as_floats("t2", t2)
    check_broadcast(joint.local, t1, t2)
    return joint, t1, t2


def _dependence(model: Structure, params: Params, covariates: AtCovariates) -> tuple[Form, Params]:
    """Rank correlations need only the covariates that act on the dependence."""
    if isinstance(params, Mapping) and not isinstance(covariates, Coded):
        given = set() if covariates is None else set(Covariates.of(covariates))
        kept = tuple(
            own
            for own in model.predictors
            if own in model.on_dependence
            or (given and given.issuperset(parse(own.formula).variables))
        )

        def stays(name: str) -> bool:
            return model.predictor_of(name) in (None, *kept)

        if kept != model.predictors:
            params = {name: value for name, value in params.items() if stays(name)}
            groups = (tuple(filter(stays, group)) for group in model.equal)
            equal = tuple(group for group in groups if len(group) > 1)
            fixed = tuple(item for item in model.fixed if stays(item[0]))
            model = replace(model, predictors=kept, fixed=fixed, equal=equal)
    form, local = joint_at(model, params, covariates)
    return form, local.p


def _solve_tau(model: Model, others: Params, name: str, tau: float) -> float:
    """The value of the parameter `name` that gives this Kendall's tau where covariates are zero."""
    from scipy.optimize import brentq

    parameter, plain = model.parameters[name], model.without_predictors()
    base = {key: value for key, value in others.items() if not model.predictor_of(key)}

    def miss(value: float) -> float:
        return float(plain.kendall_tau(base | {name: value})) - tau

    for value in (*parameter.closed_ends, (model.law.independence or {}).get(name)):
        if isinstance(value, float) and parameter.contains(value) and abs(miss(value)) < 1e-9:
            return value
    reach = 400.0 if parameter.is_real else 14.0
    shift = np.log(
        max([abs(float(base[rate])) for rate in model.law.clock_rates if rate in base] or [1])
    )
    # Quadrature cannot follow a law to its very limit, so close in from the middle.
    for share in (0.25, 0.5, 1.0, 1e4 if parameter.is_real else 2.0):
        ends = [float(parameter.unlink(z * share + shift, np)) for z in (-reach, reach)]
        if miss(ends[0]) * miss(ends[1]) < 0:
            return brentq(miss, *ends, xtol=1e-300, rtol=1e-13)
    low, high = sorted(round(miss(end) + tau, 6) + 0.0 for end in ends)
    law = f"{model.law.name}{model.rotation or ''}"
    raise InputError(f"{law} reaches tau from {low:.4g} to {high:.4g} only, not {tau}.")


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"Expected a model from jb.model(...) first, not {type(model).__name__}.")
