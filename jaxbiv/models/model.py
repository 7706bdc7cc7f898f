"""`Model`: the public face of a law, its margins, covariates and constraints."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.data.pairs import Pairs, check_pairs, side_index
from jaxbiv.errors import InputError, check_count
from jaxbiv.models import integrals, likelihood
from jaxbiv.models.clocks import draw_times
from jaxbiv.models.structure import EFFECTS, Structure, Triple
from jaxbiv.models.univariate import Joint, Univariate, after, at, by
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime.streams import as_key, uniforms

_EXACT: frozenset[str] = frozenset()


class Model(Structure):
    """An immutable, hashable model. Build one with `jaxbiv.model`.

    Methods take the parameters as a dict, and work under `jit`, `vmap` and `grad`. A model with a
    formula also takes `covariates`: a data frame, or a dict of numbers or columns.
    """

    def _joint(self, params: Params, covariates: Any) -> Joint:
        model, design = self.with_covariates(covariates)
        p = model.complete(params)
        return Joint(model.bare, p, model.predictors(p, design))

    def loglik(self, params: Params, data: Pairs) -> Real:
        """Each pair's log-likelihood, times its weight."""
        check_pairs(data)
        model, design = self.with_data(data)
        return likelihood.loglik(model.bare, model.complete(params), data.times_only, design)

    def sample(self, key: Any, params: Params, n: int, covariates: Any = None) -> Real:
        """`n` exact draws of (T1, T2), with shape (n, 2)."""
        joint = self._joint(params, covariates)
        for eta in joint.predictors:
            if np.shape(eta) not in ((), (1,), (n,)):
                raise InputError(f"The covariates have {len(eta)} rows: give one, or n = {n}.")
        return _sample(joint.model, as_key(key), joint.p, joint.predictors, check_count("n", n))

    def logpdf(self, params: Params, t1: Real, t2: Real, covariates: Any = None) -> Real:
        """The log density. On a singular law's line, it is the density along the line in t1."""
        return self._joint(params, covariates).log(at(t1), at(t2), _EXACT)

    def pdf(self, params: Params, t1: Real, t2: Real, covariates: Any = None) -> Real:
        return jnp.exp(self.logpdf(params, t1, t2, covariates))

    def logsf(self, params: Params, t1: Real, t2: Real, covariates: Any = None) -> Real:
        return self._joint(params, covariates).log(after(t1), after(t2), frozenset({"right"}))

    def sf(self, params: Params, t1: Real, t2: Real, covariates: Any = None) -> Real:
        """P(T1 > t1, T2 > t2)."""
        return jnp.exp(self.logsf(params, t1, t2, covariates))

    def logcdf(self, params: Params, t1: Real, t2: Real, covariates: Any = None) -> Real:
        return self._joint(params, covariates).log(by(t1), by(t2))

    def cdf(self, params: Params, t1: Real, t2: Real, covariates: Any = None) -> Real:
        """P(T1 <= t1, T2 <= t2)."""
        return jnp.exp(self.logcdf(params, t1, t2, covariates))

    def warranty(self, params: Params, t1: Real, t2: Real, covariates: Any = None) -> Real:
        """The chance of failing inside a warranty that ends at age t1 or at usage t2."""
        return self.cdf(params, t1, t2, covariates)

    def marginal(self, params: Params, side: int, covariates: Any = None) -> Univariate:
        """The distribution of T1 (side=1) or of T2 (side=2)."""
        return self._joint(params, covariates).marginal(side_index(side))

    def conditional(
        self,
        params: Params,
        side: int,
        covariates: Any = None,
        *,
        failed_at: Real = None,
        failed_by: Real = None,
        survived: Real = None,
    ) -> Univariate:
        """The distribution of one side, given one fact about its partner."""
        facts = [(at, failed_at), (by, failed_by), (after, survived)]
        given = [event(t) for event, t in facts if t is not None]
        if len(given) != 1:
            raise InputError("Give exactly one of failed_at, failed_by and survived.")
        return self._joint(params, covariates).conditional(side_index(side), given[0])

    def minimum(self, params: Params, covariates: Any = None) -> Univariate:
        """The distribution of min(T1, T2): a series system's life."""
        return self._joint(params, covariates).minimum()

    def maximum(self, params: Params, covariates: Any = None) -> Univariate:
        """The distribution of max(T1, T2): a parallel system's life."""
        return self._joint(params, covariates).maximum()

    def prob_first(self, params: Params, covariates: Any = None) -> Real:
        """P(T1 < T2)."""
        return integrals.prob_first(*self._joint(params, covariates))

    def prob_tie(self, params: Params, covariates: Any = None) -> Real:
        """P(T1 = T2)."""
        return integrals.prob_tie(*self._joint(params, covariates))

    def moment(self, params: Params, a: float, b: float, covariates: Any = None) -> Real:
        """E[T1^a T2^b]. It is inf where it does not exist."""
        orders = (float(a), float(b))
        return integrals.product_moment(*self._joint(params, covariates), orders, (0.0, 0.0))

    def mean(self, params: Params, covariates: Any = None) -> Real:
        """The two means, on a last axis."""
        joint = self._joint(params, covariates)
        return jnp.stack([moment(*joint, 1.0, 0.0) for moment in integrals.side_moment], axis=-1)

    def variance(self, params: Params, covariates: Any = None) -> Real:
        """The two variances, on a last axis."""
        joint, means = self._joint(params, covariates), self.mean(params, covariates)
        sides = [integrals.side_moment[k](*joint, 2.0, means[..., k]) for k in (0, 1)]
        return jnp.where(jnp.isinf(means), jnp.inf, jnp.stack(sides, axis=-1))

    def pearson(self, params: Params, covariates: Any = None) -> Real:
        """Pearson's correlation. It is NaN where a variance does not exist."""
        joint, means = self._joint(params, covariates), self.mean(params, covariates)
        spread = jnp.prod(jnp.sqrt(self.variance(params, covariates)), axis=-1)
        covariance = integrals.product_moment(*joint, (1.0, 1.0), (means[..., 0], means[..., 1]))
        return jnp.where(jnp.isfinite(spread), covariance / spread, jnp.nan)

    def _dependence(self, params: Params, covariates: Any) -> tuple[Structure, Params, Real]:
        """Rank correlations need covariates only where those act on the dependence."""
        if self.formulas[2] or covariates is not None:
            model, p, predictors = self._joint(params, covariates)
            return model, p, predictors[2]
        plain = self.without_covariates()
        if isinstance(params, Mapping) and any(self.formulas):
            params = {name: value for name, value in params.items() if "[" not in name}
        return plain.bare, plain.complete(params), None

    def kendall_tau(self, params: Params, covariates: Any = None) -> Real:
        return integrals.kendall_tau(*self._dependence(params, covariates))

    def spearman_rho(self, params: Params, covariates: Any = None) -> Real:
        return integrals.spearman_rho(*self._dependence(params, covariates))

    def _odds_ratio(self, joint: Joint, event: Any, t1: Real, t2: Real) -> Real:
        above = joint.log(at(t1), at(t2)) + joint.log(event(t1), event(t2))
        return jnp.exp(above - joint.log(at(t1), event(t2)) - joint.log(event(t1), at(t2)))

    def cross_ratio(self, params: Params, t1: Real, t2: Real, covariates: Any = None) -> Real:
        """Oakes's ratio: one side's hazard if its partner failed, over that if it survived."""
        return self._odds_ratio(self._joint(params, covariates), after, t1, t2)

    def local_dependence(self, params: Params, t1: Real, t2: Real, covariates: Any = None) -> Real:
        """F f/(dF/dt1 dF/dt2): the cross-ratio of reversed hazards (Sankaran and Gleeja 2006)."""
        return self._odds_ratio(self._joint(params, covariates), by, t1, t2)

    def at_tau(self, params: Params) -> dict[str, Real]:
        """`params` with an entry "tau" replaced by the dependence parameter that gives it."""
        if not isinstance(params, Mapping) or "tau" not in params or "tau" in self.parameters:
            return params  # type: ignore[return-value]
        from scipy.optimize import brentq

        rest, name = {k: v for k, v in params.items() if k != "tau"}, self.law.dependence
        if name is None or name in params or name not in self.free:
            raise InputError(f"tau cannot be given here: give {self.law.name}'s own parameters.")
        tau, parameter, plain = (
            float(params["tau"]),
            self.parameters[name],
            self.without_covariates(),
        )
        base = {key: value for key, value in rest.items() if "[" not in key}

        def miss(value: float) -> float:
            return float(plain.kendall_tau(base | {name: value})) - tau

        for value in (*parameter.closed_ends, (self.law.independence or {}).get(name)):
            if isinstance(value, float) and abs(miss(value)) < 1e-9:
                return rest | {name: value}
        reach = 400.0 if parameter.is_real else 14.0
        unit = max([abs(float(base[q.name])) for q in self.law.parameters if q.name in base] or [1])
        shift = np.log(unit) if self.law.one_clock else 0.0
        # Quadrature cannot follow a law to its very limit, so close in from the middle.
        for share in (0.25, 0.5, 1.0):
            ends = [float(parameter.unlink(z * share + shift, np)) for z in (-reach, reach)]
            if miss(ends[0]) * miss(ends[1]) < 0:
                return rest | {name: brentq(miss, *ends, xtol=1e-300, rtol=1e-13)}
        low, high = sorted(miss(end) + tau for end in ends)
        raise InputError(
            f"{self.law.name} reaches tau from {low:.3f} to {high:.3f} only, not {tau}."
        )

    @property
    def name(self) -> str:
        margins = " and ".join(dict.fromkeys(margin.name for margin in self.margins))
        return f"{self.law.name}{self.rotation or ''} / {margins}"

    def describe(self) -> list[str]:
        """The parameterisation, in lines of text."""
        settings = "".join(f"; {key} = {value}" for key, value in self.law.settings.items())
        turned = f"; rotated by {self.rotation} degrees" if self.rotation else ""
        lines = [f"Law {self.law.name}: {self.law.formula}{settings}{turned}"]
        for margin in dict.fromkeys(self.margins):
            held = margin.level if self.law.one_clock else None
            note = f", with {held[0]} = {held[1]:g}" if held else ""
            note += "".join(f"; {k} = {np.round(v, 4)}" for k, v in margin.settings.items() if v)
            lines.append(f"Margin {margin.name}: {margin.formula}{note}")
        clocks = "x = H(t1), y = H(t2)" if self.law.one_clock else "u = S1(t1), v = S2(t2)"
        if not self.law.falling:
            lines.append(
                f"where {clocks}" + ("" if self.law.one_clock else ", x = -log u, y = -log v")
            )
        if any(self.formulas[:2]):
            formulas = " | ".join(dict.fromkeys(text or "none" for text in self.formulas[:2]))
            lines.append(f"Covariates ({EFFECTS[self.effect]}): {formulas}")
        if self.formulas[2]:
            lines.append(
                f"Covariates on the link scale of {self.law.dependence}: {self.formulas[2]}"
            )
        return lines

    def __repr__(self) -> str:
        return f"Model({self.name}; free: {', '.join(self.free)})"


@partial(jax.jit, static_argnums=(0, 4))
def _sample(model: Structure, key: Any, p: Params, predictors: Triple, n: int) -> Real:
    times = draw_times(model, p, predictors, uniforms(key, model.law.uniforms, n))
    return jnp.where(model.in_range(p), jnp.stack(times, axis=-1), jnp.nan)
