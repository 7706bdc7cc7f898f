"""Covariates that are drawn afresh for each replicate."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbiv.data.covariates import Covariates, CovariateSource
from jaxbiv.errors import InputError, look_up
from jaxbiv.parameters import Real
from jaxbiv.runtime.fresh import Fresh, Trace
from jaxbiv.runtime.streams import as_key
from jaxbiv.runtime.tracing import fetched

#: `sampler(key, n)` gives a dict of numeric columns.
Sampler = Callable[[Real, int], dict[str, Real]]
_POOLED_ROWS = 8192


class _Family(NamedTuple):
    draw: Callable[..., jax.Array]
    #: From uniform numbers, on the host.
    quantile: Callable[..., np.ndarray]


def _normal_quantile(u: np.ndarray, mean: float, sd: float) -> np.ndarray:
    from scipy.special import ndtri

    return mean + sd * ndtri(u)


_FAMILIES = {
    "normal": _Family(
        lambda key, n, mean, sd: mean + sd * jax.random.normal(key, (n,)), _normal_quantile
    ),
    "uniform": _Family(
        lambda key, n, low, high: jax.random.uniform(key, (n,), float, low, high),
        lambda u, low, high: low + (high - low) * u,
    ),
    "bernoulli": _Family(
        lambda key, n, p: 1.0 * (jax.random.uniform(key, (n,)) < p), lambda u, p: 1.0 * (u < p)
    ),
}


@dataclass(frozen=True)
class RandomCovariates:
    """Covariates stated as text: "normal(0, 1)", "uniform(0, 1)" or "bernoulli(0.5)"."""

    random: tuple[tuple[str, str], ...]

    def _parsed(self) -> Iterator[tuple[str, _Family, list[float]]]:
        for name, text in self.random:
            kind, _, rest = (part.strip() for part in text.partition("("))
            family = look_up("covariate distribution", kind, _FAMILIES)
            try:
                numbers = [float(number) for number in rest.removesuffix(")").split(",")]
                low, high = family.quantile(np.array([0.1, 0.9]), *numbers)
                valid = (
                    0 <= numbers[0] <= 1 if kind == "bernoulli" else -np.inf < low <= high < np.inf
                )
            except (TypeError, ValueError):
                valid = False
            if not valid:
                raise InputError(f"Covariate {name!r} cannot be {text!r}. {self.__doc__}")
            yield name, family, numbers

    def __call__(self, key: jax.Array, n: int) -> dict[str, jax.Array]:
        return {
            name: family.draw(jax.random.fold_in(key, i), n, *numbers)
            for i, (name, family, numbers) in enumerate(self._parsed())
        }

    def evenly(self, power: int) -> Covariates:
        """2^power rows that stand for the distribution far better than random ones."""
        from scipy.stats import qmc

        points = qmc.Sobol(len(self.random), seed=0).random_base2(power) + 2.0**-31
        own = zip(self._parsed(), points.T, strict=True)
        return Covariates.of({name: f.quantile(u, *numbers) for (name, f, numbers), u in own})


def as_covariates(given: Any) -> CovariateSource | Sampler | None:
    """A sampler where the covariates are stated as text; otherwise what was given."""
    if isinstance(given, Mapping) and given and all(isinstance(v, str) for v in given.values()):
        return RandomCovariates(tuple(sorted(given.items())))
    return given


def _of_numbers(columns: Any) -> Any:
    for path, values in jax.tree.leaves_with_path(columns):
        if isinstance(values, str) or getattr(values, "dtype", np.dtype(float)).kind in "OUS":
            raise InputError(
                f"A function that draws covariates must give numbers, and "
                f"{jax.tree_util.keystr(path[:1])} is text. Give codes, and write C(name) in the "
                "formula; or give the text as fixed covariates."
            )
    return columns


def _replicates(one: Trace, key: Real, indices: Real) -> dict[str, Real]:
    return jax.vmap(lambda i: one(jax.random.fold_in(jax.random.fold_in(key, i), 0)))(indices)


class Sampled:
    """A sampler at one sample size, as it was when `simulate` or `study` was called."""

    def __init__(self, sampler: Sampler, n: int) -> None:
        self.sampler, self.n = sampler, n
        self.trace = Trace.of(lambda key: _of_numbers(sampler(key, n)), as_key(0))
        self._columns = Fresh(partial(_replicates, self.trace))

    def __call__(self, key: Real, indices: np.ndarray) -> Covariates:
        """The covariates of the replicates `indices`."""
        columns = fetched(self._columns(key, indices))
        return Covariates.of(columns, (len(indices), self.n))

    @cached_property
    def pooled(self) -> Covariates:
        """Enough samples to show every level."""
        return self(as_key(0), np.arange(-(-_POOLED_ROWS // self.n)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampled, (self.sampler, self.n)
