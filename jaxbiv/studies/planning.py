"""`sample_size`: the smallest n at which a test has a power, or an interval a width.

In large samples the probit of a power is linear in the root of n, and the log of a width in the log
of n. Small studies at doubling sizes bracket the answer. Full ones at the sizes around it give such
a line, its crossing, and by the delta method the crossing's Monte Carlo error. Those sizes lie on a
fixed grid, so that another target or more replicates find most of their work done.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbiv.display import Displayed, Part
from jaxbiv.errors import InputError, check_count, check_level, check_names, warn
from jaxbiv.inference.quantities import QUANTITIES
from jaxbiv.inference.wald import WALD_METHODS
from jaxbiv.models.model import Model, check_model
from jaxbiv.parameters import Params
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.simulation.samplers import as_covariates
from jaxbiv.simulation.schemes import Scheme, TypeII
from jaxbiv.studies import grid, manifest, store
from jaxbiv.studies.design import Study
from jaxbiv.studies.results import StudyResult
from jaxbiv.studies.runner import Folder, Run, as_in_a_study

_NORMAL = NormalDist()
# The grid has this many sizes to a doubling.
_STEPS = 4
_SMALLEST, _START, _PILOT = 4, 32, 200
_MOST_ROUNDS = 12
_QUANTITY = "quantity"


class _Point(NamedTuple):
    n: int
    replicates: int
    value: float
    mcse: float
    #: The replicates that gave no p-value, or no interval.
    failed: int


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize(Displayed):
    """What `sample_size` found.

    Attributes:
        n: The number of pairs.
        mcse: Its Monte Carlo standard error.
        measure: "power" or "width".
        target: The value of that which was asked for.
        achieved: Its value in a study at that n.
        achieved_mcse: The Monte Carlo standard error of that.
        table: Every size that was tried.
        study: The studies of those sizes. Its `computed` counts this call's new replicates.
    """

    _public = ("n", "mcse", "measure", "target", "achieved", "achieved_mcse", "table", "study")

    n: int
    mcse: float
    measure: str
    target: float
    achieved: float
    achieved_mcse: float
    _table: pd.DataFrame
    study: StudyResult

    @property
    def table(self) -> pd.DataFrame:
        """Every size that was tried."""
        return self._table.copy()

    def _parts(self) -> list[Part]:
        return [
            f"n = {self.n:,} pairs (Monte Carlo error {self.mcse:.2g}) for a {self.measure} of "
            f"{self.target:g}.",
            f"A study at that n gave {self.achieved:.4g} ({self.achieved_mcse:.2g}).",
            "",
            self.table,
        ]


@dataclass(frozen=True)
class _Power:
    target: float
    measure = "power"

    def point(self, n: int, rows: list[dict[str, Any]]) -> _Point:
        """A sample whose fit fails does not reject."""
        row = rows[-1]
        count = int(row["used"] + row["failed"])
        power = np.nan_to_num(row["rejection"]) * row["used"] / count
        return _Point(n, count, power, math.sqrt(power * (1 - power) / count), int(row["failed"]))

    def surplus(self, point: _Point) -> tuple[float, float]:
        """How far the point is past the target on the line's scale, and the error of that."""
        power = (point.value * point.replicates + 0.5) / (point.replicates + 1)
        z = _NORMAL.inv_cdf(power)
        error = math.sqrt(power * (1 - power) / point.replicates) / _NORMAL.pdf(z)
        return z - _NORMAL.inv_cdf(self.target), error

    def axis(self, n: float) -> float:
        return math.sqrt(n)

    def size(self, x: float) -> tuple[float, float]:
        """The inverse of `axis`, and its slope."""
        return max(x, 0) ** 2, 2 * abs(x)


@dataclass(frozen=True)
class _Width:
    target: float
    name: str
    measure = "width"

    def point(self, n: int, rows: list[dict[str, Any]]) -> _Point:
        by_name = {row["parameter"]: row for row in rows}
        check_names("parameter", [self.name], by_name)
        row = by_name[self.name]
        if row["no_interval"] == row["used"] >= 20:
            raise InputError(
                f"This estimator has no such interval for {self.name}: choose another."
            )
        failed = int(row["failed"] + row["no_interval"])
        return _Point(n, int(row["used"] + row["failed"]), row["width"], row["width_mcse"], failed)

    def surplus(self, point: _Point) -> tuple[float, float]:
        if 2 * point.failed > point.replicates or not 0 < point.value < np.inf:
            return -np.inf, np.inf
        return math.log(self.target / point.value), max(point.mcse / point.value, 1e-9)

    def axis(self, n: float) -> float:
        return math.log(n)

    def size(self, x: float) -> tuple[float, float]:
        return (math.exp(min(x, 700)),) * 2


def _step_of(n: float) -> int:
    return round(_STEPS * math.log2(n))


@dataclass
class _Search:
    aim: _Power | _Width
    design: Callable[[list[int]], Study]
    run: Run
    replicates: int
    least: int
    most: int
    #: The replicates that have been asked for at each size. A folder's other sizes have 0.
    counts: dict[int, int] = field(default_factory=dict)
    tried: dict[int, _Point] = field(default_factory=dict)

    def size(self, step: int) -> int:
        return min(max(round(2 ** (step / _STEPS)), self.least), self.most)

    def study(self, wanted: Mapping[int, int]) -> Study:
        whole = self.design(sorted(self.counts | dict(wanted)))
        return replace(whole, counts={c.name: wanted[c.n] for c in whole.cells if c.n in wanted})

    def points(self, sizes: list[int], count: int) -> list[_Point]:
        self.counts |= {n: max(self.counts.get(n, 0), count) for n in sizes}
        result = self.run.fill(self.study(dict.fromkeys(sizes, count)))
        found = [self.aim.point(n, result.rows_of(sorted(self.counts).index(n))) for n in sizes]
        self.tried |= {p.n: p for p in found if p.replicates == self.counts[p.n]}
        return found

    def out_of_reach(self) -> InputError:
        last = self.tried[self.most]
        return InputError(
            f"Even {self.most:,} pairs give a {self.aim.measure} of only {last.value:.3g}, with "
            f"{last.failed} of {last.replicates} samples failing. Raise max_n, or check that the "
            "truth is what the study should find."
        )

    def bracketed(self) -> int:
        """A step of the grid near the answer."""

        def surplus(step: int) -> float:
            return self.aim.surplus(*self.points([self.size(step)], min(_PILOT, self.replicates)))[
                0
            ]

        step = _step_of(min(max(_START, self.least), self.most))
        here = surplus(step)
        move, end = (-_STEPS, self.least) if here >= 0 else (_STEPS, self.most)
        while self.size(step) != end:
            there = surplus(step + move)
            if (there >= 0) != (here >= 0):
                return step + round(
                    move * (here / (here - there) if np.isfinite(here - there) else 0.5)
                )
            step, here = step + move, there
        if here < -4 * min(self.aim.surplus(self.tried[end])[1], 1):
            raise self.out_of_reach()
        return step

    def crossing(self, points: list[_Point]) -> tuple[float, float]:
        """Where the points' line meets the target, with its error. NaN if it does not rise."""
        rows = np.array([(self.aim.axis(p.n), *self.aim.surplus(p)) for p in points])
        x, y, error = rows[np.isfinite(rows[:, 1])].T
        if len(x) < 2:
            return np.nan, np.nan
        weight = error**-2.0
        middle, level = np.average([x, y], axis=1, weights=weight)
        spread = weight @ (x - middle) ** 2
        slope = weight @ ((x - middle) * y) / spread
        if slope <= 0:
            return np.nan, np.nan
        n, stretch = self.aim.size(root := middle - level / slope)
        return n, stretch / slope * math.sqrt(1 / weight.sum() + (root - middle) ** 2 / spread)

    def around(self, step: int) -> list[int]:
        """Three neighbouring sizes, where the limits leave room."""
        sizes = {self.size(k) for k in range(step - _STEPS, step + _STEPS + 1)}
        return sorted(sorted(sizes, key=lambda n: abs(_STEPS * math.log2(n) - step))[:3])

    def answer(self) -> tuple[_Point, float]:
        step, full = self.bracketed(), dict[int, _Point]()
        for _ in range(_MOST_ROUNDS):
            sizes = self.around(step)
            full |= {p.n: p for p in self.points(sizes, self.replicates)}
            near = [p for n, p in full.items() if sizes[0] / 1.5 <= n <= 1.5 * sizes[-1]]
            n, error = self.crossing(near)
            low, high = min(p.n for p in near), max(p.n for p in near)
            if low == self.least and not n > low and self.aim.surplus(full[low])[0] >= 0:
                return full[low], 0.0 if np.isnan(n) or n + 2 * error < low else error
            if high == self.most and not n <= high and self.aim.surplus(full[high])[0] < 0:
                raise self.out_of_reach()
            if low <= n <= high or (low, high) == (self.least, self.most) and n > 0:
                n = min(max(math.ceil(n), low), high)
                return self.points([*sizes, n], self.replicates)[-1], error
            rising = np.mean([self.aim.surplus(p)[0] for p in near]) < 0
            guess = _STEPS * math.log2(max(n, 1)) - step if n >= 0 else (2 if rising else -2)
            step += int(np.clip(round(guess), -_STEPS, _STEPS)) or (1 if rising else -1)
            step = min(max(step, _step_of(self.least)), _step_of(self.most))
        raise InputError(
            f"The {self.aim.measure} changes too little near n = {self.size(step):,} for "
            f"{self.replicates:,} replicates to show where it meets the target. Raise replicates."
        )


def _aim(
    power: Any, test: Any, width: Any, parameter: Any, interval: str, replicates: int
) -> tuple[_Power | _Width, dict[str, Any]]:
    """What is aimed at, and the options of the studies that measure it."""
    if (power is None) == (width is None):
        raise InputError("Give one target: power=0.8 for a test, or width= with parameter=.")
    if power is not None:
        if not isinstance(power, float) or not 0 < power < 1:
            raise InputError(f"power must lie between 0 and 1, such as 0.8, not {power!r}.")
        if parameter is not None or interval != "auto":
            raise InputError("parameter and interval go with width. For a power, give test.")
        check_count(
            f"For a power of {power}, replicates", replicates, math.ceil(9.99 / (1 - power))
        )
        test = "independence" if test is None else test
        spec = test if isinstance(test, Mapping) and "null" in test else {"null": test}
        return _Power(power), {"tests": {"test": spec}, "intervals": "wald"}
    if (
        isinstance(width, bool)
        or not isinstance(width, int | float | np.number)
        or not 0 < width < np.inf
    ):
        raise InputError(f"width must be a positive number, not {width!r}.")
    if parameter is None or test is not None:
        raise InputError("A width needs a parameter or a quantity, and no test: parameter='theta'.")
    if isinstance(parameter, str) and parameter not in QUANTITIES:
        return _Width(float(width), parameter), {"intervals": [interval]}
    check_names("interval of a quantity", [interval], WALD_METHODS)
    return _Width(float(width), _QUANTITY), {
        "intervals": [interval],
        "quantities": {_QUANTITY: parameter},
    }


def _stored_sizes(folder: Path, cell: grid.Cell, least: int) -> list[int]:
    """Those of an earlier call. `cell` is any of its cells, since they differ only in n."""
    if not store.has_blocks(folder):
        return []
    if stored := manifest.to_replace(folder):
        return [own["values"]["n"] for own in stored["cells"]]
    names = set(store.stored_cells(folder))

    def among(sizes: Iterable[int]) -> list[int]:
        return [n for n in sizes if grid.name_of(cell.values | {"n": n}) in names]

    # Without a manifest they are known by their names. Any size that is off the grid, such as an
    # answer or max_n, lies within a doubling of one that is on it.
    steps = range(_step_of(grid.MAX_N) + 1)
    on_grid = among([least, *(round(2 ** (step / _STEPS)) for step in steps)])
    return among(range(least, 2 * max([_START, *on_grid]) + 1))


@under_standard_settings
@as_in_a_study
def sample_size(
    model: Model,
    truth: Params,
    censoring: Scheme | None = None,
    *,
    power: float | None = None,
    test: Any = None,
    width: float | None = None,
    parameter: Any = None,
    interval: str = "auto",
    level: float = 0.95,
    estimator: Any = "mle",
    covariates: Any = None,
    replicates: int = 2000,
    seed: int = 0,
    max_n: int = 100_000,
    out: Folder = None,
    executor: Any = None,
    progress: bool | None = None,
) -> SampleSize:
    """The smallest number of pairs at which a test has a power, or an interval a mean width.

    Give `power` or `width`. The test's size is not checked: do that with a study at the answer.

    Args:
        model: The true model.
        truth: Its true values by name, one for each.
        censoring: A scheme from `jaxbiv.censoring`, or None.
        power: The chance that `test` rejects at 1 - `level`. A fit that fails does not reject.
        test: "independence", the default; names or null values, as `Fit.lr_test` takes them; or
            {"test": "wald", "null": ...}, with "wald", "score" or "lr".
        width: The mean width of the interval of `parameter`.
        interval: That interval's method, as in `study`.
        max_n: The largest size that is tried.
        parameter: A parameter's name, or a quantity as `study` takes one.
        estimator: As one of `study`'s estimators, such as another model.
        covariates: Their distributions as text, or a function `(key, n)`, as in `study`.
        replicates: For each size near the answer. Four times as many halve its error.
        out: A study folder. A later call reuses it, for any power, or for any width.

    Returns:
        The number of pairs, with its Monte Carlo error and every size that was tried.

    Example:
        >>> model, truth = jb.model("independent", "exponential"), {"rate1": 1, "rate2": 2}
        >>> found = jb.sample_size(model, truth, width=0.5, parameter="rate1", replicates=200)
        >>> 60 < found.n < 70
        True
    """
    check_model(model)
    replicates = check_count("replicates", replicates, 20)
    aim, options = _aim(power, test, width, parameter, interval, replicates)
    check_level(level)
    if power is not None and power <= 1 - level:
        raise InputError(
            f"A test at the level {1 - level:g} has that power with any n: ask for more."
        )
    if covariates is not None and not callable(as_covariates(covariates)):
        raise InputError(
            "Fixed covariates have one n. State how they are drawn, as {'x': 'bernoulli(0.5)'}, "
            "or with a function of (key, n)."
        )
    plain = censoring.plain if isinstance(censoring, Scheme) else None
    events = plain.events if isinstance(plain, TypeII) else None
    least = max(_SMALLEST, int(np.max(events or 0)))
    most = check_count("max_n", max_n, least + 1, grid.MAX_N)
    options |= {"estimators": [estimator], "level": level, "covariates": covariates}
    first = Study.of(model, truth, least, censoring, replicates, seed, **options)
    if len(first.cells) > 1:
        raise InputError("sample_size takes one truth and one scheme. Call it once for each.")

    def design(sizes: list[int]) -> Study:
        return replace(first, cells=grid.expand(model, truth, sizes, censoring))

    run = Run(out, executor, progress)
    search = _Search(aim, design, run, replicates, least, most)
    search.counts = dict.fromkeys(_stored_sizes(run.folder, first.cells[0], least), 0)
    with run.holding(search.study(dict.fromkeys(search.counts or [least], 1))):
        found, error = search.answer()
        result = run.fill(search.study({n: count for n, count in search.counts.items() if count}))
        run.finish(result)
    if found.failed > 0.01 * found.replicates:
        fate = "count as not rejecting" if power else "are left out of the width"
        warn(
            f"At n = {found.n:,}, {found.failed} of {found.replicates} samples failed, and {fate}."
        )
    if found.n == least:
        warn(f"{least} pairs, the fewest that are tried, already meet the target.")
    table = pd.DataFrame(sorted(search.tried.values())).rename(columns={"value": aim.measure})
    return SampleSize(
        found.n,
        float(error),
        aim.measure,
        aim.target,
        float(found.value),
        float(found.mcse),
        table,
        result,
    )
