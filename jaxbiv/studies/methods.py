"""What a study is asked to do with each sample: estimators, quantities, intervals and tests."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, TypeVar

import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_level, check_names
from jaxbiv.estimation import closed_forms, cox, stages
from jaxbiv.estimation.maximum import maximum_likelihood
from jaxbiv.estimation.record import Record
from jaxbiv.inference.intervals import LIKELIHOOD_METHODS
from jaxbiv.inference.quantities import check_quantity
from jaxbiv.models.model import Model
from jaxbiv.parameters import Params, Real
from jaxbiv.public import Public

T = TypeVar("T")
#: The estimators that give a `Record`, by name.
CLASSICAL: dict[str, Callable[..., Record]] = {
    "mle": partial(maximum_likelihood, may_recentre=False),
    "cox": cox.cox,
    "han": closed_forms.han,
    "log_moments": closed_forms.log_moments,
    "moments": closed_forms.moments,
    "two_stage": stages.two_stage,
    "vasudevan": closed_forms.vasudevan,
    "working_independence": stages.working_independence,
}
_OPTIONS = {
    "mle": ("max_iterations",),
    "cox": ("baseline", "ties"),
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
#: A function of the parameters, or a name and arguments as `Fit.predict` takes them.
QuantitySpec = Callable[[Params], Real] | Mapping[str, Any]


@dataclass(frozen=True)
class Estimator(Public):
    """How a study estimates: a method, with the model that it fits and its options.

    Args:
        method: "mle", "bayes", a name from `jaxbiv.estimators`, or a JAX function from one sample
            to a dict of estimates, or to a pair of dicts: estimates and standard errors.
        model: The model that is fitted; by default, the true one.
        options: For "mle", `max_iterations`. For "cox", `baseline` and `ties`. For "bayes",
            `priors`, `estimate` ("mean", "median" or "mode") and the options of `posterior`.

    Attributes:
        method, model, options: As they were given.

    Example:
        >>> wrong = jb.studies.Estimator("mle", jb.model("independent", "exponential"))
        >>> truth = {"rate1": 1, "rate2": 2, "phi": 0.5}
        >>> estimators = {"right": "mle", "wrong": wrong}
        >>> model = jb.model("fgm", "exponential")
        >>> result = jb.study(model, truth, n=50, replicates=20, estimators=estimators)
        >>> result.summary().query("estimator == 'wrong'")["parameter"].tolist()
        ['rate1', 'rate2']
    """

    _public = ("method", "model", "options")

    method: str | Callable[[Pairs], Any] = "mle"
    model: Model | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not callable(self.method):
            check_names("estimator", [self.method], [*CLASSICAL, "bayes"])
        check_names("option of this estimator", self.options, _OPTIONS.get(str(self.method), ()))
        if (
            self.model
            and self.method != "cox"
            and not all(margin.is_adapted for margin in self.model.margins)
        ):
            raise InputError(
                "In a study, knots taken from the data would change with the block of samples. "
                "Give them: jb.margins.Spline(knots=[...]), or Piecewise(cuts=[...])."
            )


def _named(given: Any, label: Callable[[Any], str]) -> dict[str, Any]:
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    listed = given if isinstance(given, list | tuple) else [given]
    if len(own := {label(each): each for each in listed}) < len(listed):
        raise InputError("Two entries would have the same name: give them as a dict of names.")
    return own


def label_of(given: object) -> str:
    if isinstance(given, Estimator):
        return label_of(given.model or given.method)
    if isinstance(given, str):
        return given
    return getattr(given, "name", None) or getattr(given, "__name__", "own")


def _estimator(given: Any) -> Estimator:
    if isinstance(given, Estimator):
        return given
    return Estimator(model=given) if isinstance(given, Model) else Estimator(given)


def _quantity(given: str | QuantitySpec) -> QuantitySpec:
    if callable(given):
        return given
    spec = {"quantity": given} if isinstance(given, str) else given
    arguments = {k: v for k, v in spec.items() if k not in ("quantity", "covariates")}
    check_quantity(spec.get("quantity"), arguments)
    if any(np.ndim(value) for value in arguments.values()):
        raise InputError(f"Each quantity is one number: give {spec} a single time.")
    return spec


def _test(name: str, given: str | Mapping[str, Any], likelihoods: list[str]) -> dict[str, Any]:
    """A test with its defaults. `likelihoods` are the estimators that it can use."""
    spec: dict[str, Any] = {"test": "lr", "estimator": (likelihoods or ["mle"])[0]}
    spec |= {"null": given} if isinstance(given, str) else dict(given)
    check_names("key of a test", spec, ["test", "null", "estimator"])
    check_names("test", [spec["test"]], ["wald", "lr", "score"])
    if not likelihoods:
        raise InputError("A test needs a fit by maximum likelihood: add 'mle' to the estimators.")
    check_names("maximum likelihood estimator", [spec["estimator"]], likelihoods)
    if "null" not in spec:
        raise InputError(f"The test {name!r} needs a null: 'independence', names, or values.")
    return spec


@dataclass(frozen=True)
class Methods:
    estimators: dict[str, Estimator]
    quantities: dict[str, QuantitySpec]
    intervals: tuple[str, ...]
    tests: dict[str, dict[str, Any]]
    level: float
    #: What has been traced or worked out for this one call of `study`.
    _kept: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(
        cls, estimators: object, quantities: object, intervals: object, tests: object, level: float
    ) -> "Methods":
        check_level(level)
        own = {name: _estimator(each) for name, each in _named(estimators, label_of).items()}
        methods = tuple(_named(intervals, str))
        check_names("interval method", methods, INTERVALS)
        if not own or not methods:
            raise InputError("Give at least one estimator, and one interval method.")
        derived = {name: _quantity(each) for name, each in _named(quantities, label_of).items()}
        likelihoods = [name for name, each in own.items() if each.method == "mle"]
        checked = {n: _test(n, each, likelihoods) for n, each in _named(tests, label_of).items()}
        return cls(own, derived, methods, checked, level)

    @property
    def tail(self) -> float:
        return (1 - self.level) / 2

    @property
    def has_bayes(self) -> bool:
        return any(each.method == "bayes" for each in self.estimators.values())

    @property
    def is_slow(self) -> bool:
        """Whether one replicate takes hundreds of fits, or a chain."""
        return "bootstrap" in self.intervals or self.has_bayes

    @property
    def settings(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.compare}

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Methods, tuple(self.settings.values())
