"""What a study does with each block of samples: estimators, derived quantities and tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxbiv import estimators
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_level, check_names, look_up
from jaxbiv.estimation.status import Status
from jaxbiv.inference import bootstrap, prediction
from jaxbiv.models.model import Model
from jaxbiv.parameters import Params
from jaxbiv.results import fitting
from jaxbiv.results.estimates import WALD_METHODS, Estimates, normal_cutoff, wald_limits
from jaxbiv.results.fits import LIKELIHOOD_METHODS, BatchFit
from jaxbiv.runtime.chunks import padded
from jaxbiv.runtime.plan import power_below
from jaxbiv.simulation.simulate import Source

_FITTERS: dict[str, Callable[..., Estimates]] = {
    "mle": fitting.fit_batch,
    **{name: getattr(estimators, name) for name in estimators.__all__},
}
_OPTIONS = {
    "mle": ("max_iterations",),
    "bayes": (
        "priors",
        "estimate",
        "draws",
        "chains",
        "warmup",
        "sampler",
        "target_accept",
        "thin",
    ),
}
INTERVALS = (*LIKELIHOOD_METHODS, "bootstrap")
_BOOTSTRAP_REPLICATES = 399
# A derived quantity's posterior is taken from at most this many draws.
_QUANTITY_DRAWS = 400
#: One estimator's results on a block, or a test's, by field.
Fields = dict[str, np.ndarray]


@dataclass(frozen=True)
class Estimator:
    """How a study estimates.

    `method` is "mle", "bayes", a name from `jaxbiv.estimators`, or a JAX function from one sample
    to a dict of estimates, or to a pair of dicts: estimates and standard errors. `model` is the
    model that is fitted, by default the true one. For "bayes", `options` are `priors`, `estimate`
    ("mean", "median" or "mode") and those of `posterior`.
    """

    method: Any = "mle"
    model: Model | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not callable(self.method):
            check_names("estimator", [self.method], [*_FITTERS, "bayes"])
        check_names("option of this estimator", self.options, _OPTIONS.get(self.method, ()))
        if self.model and not all(margin.is_adapted for margin in self.model.margins):
            raise InputError(
                "In a study, knots taken from the data would change with the block of samples. "
                "Give them: jb.margins.Spline(knots=[...])."
            )


def _named(given: Any, label: Callable[[Any], str]) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    if len(own := {label(each): each for each in listed}) < len(listed):
        raise InputError("Two entries would have the same name: give them as a dict of names.")
    return own


def _label(given: Any) -> str:
    if isinstance(given, Estimator):
        return _label(given.model or given.method)
    return (
        given
        if isinstance(given, str)
        else getattr(given, "name", None) or getattr(given, "__name__", "own")
    )


@dataclass(frozen=True)
class Methods:
    estimators: dict[str, Estimator]
    quantities: dict[str, Any]
    intervals: tuple[str, ...]
    tests: dict[str, dict[str, Any]]
    level: float

    @classmethod
    def of(cls, given: Any, quantities: Any, intervals: Any, tests: Any, level: float) -> "Methods":
        check_level(level)
        own = {
            name: each
            if isinstance(each, Estimator)
            else Estimator(model=each)
            if isinstance(each, Model)
            else Estimator(each)
            for name, each in _named(given, _label).items()
        }
        methods = tuple(_named(intervals, str))
        check_names("interval method", methods, INTERVALS)
        if not own or not methods:
            raise InputError("Give at least one estimator, and one interval method.")
        derived = {
            n: {"quantity": q} if isinstance(q, str) else q
            for n, q in _named(quantities, _label).items()
        }
        for spec in (spec for spec in derived.values() if not callable(spec)):
            arguments = {k: v for k, v in spec.items() if k not in ("quantity", "covariates")}
            prediction.check_quantity(spec.get("quantity"), arguments)
            if any(np.ndim(value) for value in arguments.values()):
                raise InputError(f"Each quantity is one number: give {spec} a single time.")
        likelihoods = [name for name, each in own.items() if each.method == "mle"]
        checked = {}
        for name, spec in _named(tests, _label).items():
            spec = {"test": "lr", "estimator": (likelihoods or ["mle"])[0]} | (
                {"null": spec} if isinstance(spec, str) else dict(spec)
            )
            check_names("key of a test", spec, ["test", "null", "estimator"])
            check_names("test", [spec["test"]], ["wald", "lr", "score"])
            check_names("maximum likelihood estimator", [spec["estimator"]], likelihoods)
            if "null" not in spec:
                raise InputError(
                    f"The test {name!r} needs a null: 'independence', names, or values."
                )
            checked[name] = spec
        return cls(own, derived, methods, checked, level)

    @property
    def tail(self) -> float:
        return (1 - self.level) / 2


def _freeze(spec: Any) -> Any:
    return tuple((k, _freeze(v)) for k, v in spec.items()) if isinstance(spec, Mapping) else spec


@lru_cache(maxsize=64)
def _quantity(model: Model, spec: Any) -> tuple[Callable[[Params], Any], Any, Any, str]:
    """A quantity's function, its maps over rows of parameters with and without the Jacobian, and
    the scale of its interval.
    """
    function, scale = spec, "natural"
    if not callable(spec):
        at = dict(spec)
        covariates = dict(at.pop("covariates")) if "covariates" in at else None
        function, _, scale = prediction.grid(model, at.pop("quantity"), covariates, at)
    both = prediction.linearised(model, function)
    slopes = jax.jit(lambda rows: lax.map(both, rows, batch_size=16))
    return (
        function,
        slopes,
        jax.jit(lambda rows: lax.map(lambda row: both(row)[1], rows, batch_size=16)),
        scale,
    )


def _mapped(function: Any, rows: np.ndarray) -> Any:
    size = max(power_below(2 * len(rows) - 1), 256)
    result = jax.device_get(function(jax.device_put(padded(rows, size, rows.shape[1]))))
    return jax.tree.map(lambda a: a[: len(rows)], result)


def _truth(source: Source, fitted: Model | None, name: str) -> float:
    """A parameter's true value; NaN where a misspecified model's means something else."""
    true, p = source.model, source.truth
    if fitted is not None and "[" in name:
        same = fitted.law == true.law if name.startswith("dep") else fitted.effect == true.effect
        absent = 0.0 if fitted.shared == true.shared or not any(true.formulas[:2]) else np.nan
        return float(p.get(name, absent)) if same else np.nan
    if fitted is not None:
        sides = [k for k in (0, 1) if name in fitted.side_names(k).values()]
        same_margins = all(
            fitted.margins[k] == true.margins[k] for k in sides or (0,) * true.law.one_clock
        )
        if not same_margins or not (
            sides or (fitted.law, fitted.rotation) == (true.law, true.rotation)
        ):
            return np.nan
    return float(p.get(name, np.nan))


def _true_quantity(source: Source, spec: Any) -> float:
    row = np.array([[source.truth[name] for name in source.model.free]])
    try:
        return float(_mapped(_quantity(source.model, _freeze(spec))[2], row)[0, 0])
    except KeyError:
        # The user's function reads a parameter that only a misspecified model has.
        return np.nan


def _bootstrap_limits(fits: BatchFit, tail: float, seed: int, first: int) -> np.ndarray:
    limits = np.full((2, *fits._values.shape), np.nan)
    for i in np.flatnonzero(fits.converged):
        one = fits.data.replicate(i)
        samples = bootstrap.by_pairs(
            one, fits.model.with_data(one)[1], _BOOTSTRAP_REPLICATES, [seed, first + i]
        )
        refits = bootstrap.refitted(fits.model, samples)
        if (good := refits.last[refits.status == 0]).size:
            limits[:, i] = np.quantile(good, [tail, 1 - tail], axis=0)
    return limits


def _classical(found: Estimates, methods: Methods, seed: int, first: int) -> Fields:
    model, arrays, names = found.model, found._arrays, list(found.model.free)
    limits = np.full((len(methods.intervals), 2, *arrays.last.shape), np.nan)
    for i, method in enumerate(methods.intervals):
        if isinstance(found, BatchFit) and method == "bootstrap":
            limits[i] = _bootstrap_limits(found, methods.tail, seed, first)
        elif isinstance(found, BatchFit) or method in WALD_METHODS:
            limits[i] = found._limits(method, methods.tail, names)
    columns = [(found._values, arrays.stderr, limits)]
    for spec in methods.quantities.values():
        _, slopes, _, scale = _quantity(model, _freeze(spec))
        jacobian, value = _mapped(slopes, found._values)
        stderr, cutoff = prediction.delta_stderr(jacobian, arrays.cov), normal_cutoff(methods.tail)
        own = [
            wald_limits(
                prediction.SCALES[scale],
                value,
                stderr if method in WALD_METHODS else np.nan * stderr,
                cutoff,
                method,
            )
            for method in methods.intervals
        ]
        columns.append((value, stderr, np.array(own)))
    estimate, stderr, limits = (
        np.concatenate(parts, axis=-1) for parts in zip(*columns, strict=True)
    )
    on_bound = np.pad(arrays.on_bound, ((0, 0), (0, len(methods.quantities))))
    fields = {"estimate": estimate, "stderr": stderr, "limits": limits, "on_bound": on_bound}
    return fields | {"status": arrays.status, "loglik": found._solution.loglik}


def _bayes(
    estimator: Estimator, model: Model, data: Pairs, methods: Methods, key: Any, first: int
) -> tuple[Model, Fields]:
    from jaxbiv.bayes import posterior, priors, results

    options: dict[str, Any] = {"chains": 2, "draws": 500, "warmup": 300} | dict(estimator.options)
    point = look_up("point estimate", options.pop("estimate", "mean"), results.POINT_ESTIMATES)
    model, design = fitting.posed(model, data, True)
    checked = priors.checked(model, options.pop("priors", {}))
    found = posterior.sample(
        model, checked, posterior.Settings(**options), data, design, key, first
    )
    series = [found._draws]
    for spec in methods.quantities.values():
        few = found._draws[..., :: max(found._diverged[0].size // _QUANTITY_DRAWS, 1)]
        values = _mapped(
            _quantity(model, _freeze(spec))[2], np.moveaxis(few, 1, 3).reshape(-1, few.shape[1])
        )
        series.append(values.reshape(len(few), 1, *few.shape[2:]))

    def column(summary: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.concatenate([summary(draws) for draws in series], axis=-1)

    limits = column(
        lambda draws: np.quantile(draws, [methods.tail, 1 - methods.tail], axis=(-2, -1))
    )
    stderr = column(lambda draws: draws.std(axis=(-2, -1), ddof=1))
    fields = {"estimate": column(point), "stderr": stderr, "status": found._codes}
    return model, fields | {"limits": np.stack([limits] * len(methods.intervals))}


@cache
def _vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(jax.vmap(function))


def _users_own(
    function: Callable[..., Any], data: Pairs, methods: Methods
) -> tuple[list[str], Fields]:
    result = jax.device_get(_vectorised(function)(jax.device_put(data)))
    values, errors = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
    if not isinstance(values, Mapping) or any(np.ndim(v) != 1 for v in values.values()):
        raise InputError(f"{_label(function)} must return a dict with one number for each name.")
    estimate = np.stack(list(values.values()), axis=1).astype(float)
    stderr = np.stack([errors.get(name, np.nan * v) for name, v in values.items()], axis=1)
    half = normal_cutoff(methods.tail) * stderr
    limits = np.array([[estimate - half, estimate + half]] * len(methods.intervals))
    status = np.where(np.isfinite(estimate).all(axis=1), Status.CONVERGED, Status.INVALID_INPUT)
    return list(values), {
        "estimate": estimate,
        "stderr": stderr,
        "limits": limits,
        "status": status,
    }


def _pvalues(fits: Any, spec: dict[str, Any]) -> np.ndarray:
    if spec["null"] == "independence":
        return fits.independence_test(spec["test"]).pvalue
    return getattr(fits, f"{spec['test']}_test")(spec["null"]).pvalue


def run_block(source: Source, methods: Methods, key: Any, first: int, count: int) -> Fields:
    """Simulate the replicates from `first` on, and apply every method to them."""
    data, block = source.pairs(key, first, count), {}
    seed = int(jax.device_get(jax.random.key_data(key))[0])
    for i, (label, estimator) in enumerate(methods.estimators.items()):
        model, derived = estimator.model or source.model, list(methods.quantities)
        if callable(estimator.method):
            (names, fields), derived = _users_own(estimator.method, data, methods), []
        elif estimator.method == "bayes":
            # The samples' own streams are small numbers folded into the same key.
            model, fields = _bayes(
                estimator, model, data, methods, jax.random.fold_in(key, 2**32 - 1), first
            )
            names = list(model.free)
        else:
            found = _FITTERS[estimator.method](model, data, **estimator.options)
            names, fields = list(found.model.free), _classical(found, methods, seed, first)
            for j, spec in enumerate(methods.tests.values()):
                if spec["estimator"] == label:
                    block[f"test{j}"] = _pvalues(found, spec)
        truth = [
            _true_quantity(source, methods.quantities[name])
            if name in methods.quantities
            else _truth(source, estimator.model, name)
            for name in names + derived
        ]
        good = fields["status"] == 0
        fields = {
            "on_bound": np.zeros(fields["estimate"].shape, bool),
            "loglik": np.full(count, np.nan),
        } | fields
        for name in ("estimate", "stderr", "limits"):
            fields[name] = np.where(good[:, None], fields[name], np.nan)
        fields |= {
            "names": np.array(names + derived),
            "truth": np.array(truth),
            "status": fields["status"].astype(np.int8),
        }
        block |= {f"estimator{i}.{name}": values for name, values in fields.items()}
    return block
