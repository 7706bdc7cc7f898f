"""Running each cell until its Monte Carlo errors are below a target.

A cell is judged only at counts that follow from its own results. So where it stops depends on
neither the block size, nor the other cells, nor what a folder already holds.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from jaxbiv.errors import InputError, check_names
from jaxbiv.studies.measures import measure_names
from jaxbiv.studies.methods import Methods
from jaxbiv.studies.tally import Row

#: A cell starts with this many replicates, and grows by multiples of half as many.
FIRST = 100
# An error from few replicates is rough, so one step grows a cell at most this many times.
_MOST_GROWTH = 4


def _subject(row: Row) -> str:
    return row["parameter"] if "parameter" in row else row["test"]


def _error(row: Row, measure: str) -> float:
    """The plain error of a proportion of 0 or 1 is 0, so two of each outcome are added."""
    if not measure.startswith(("coverage", "rejection")):
        return row[f"{measure}_mcse"]
    count = row["used"] - row.get(f"no_interval{measure.removeprefix('coverage')}", 0)
    share = (row[measure] * count + 2) / (count + 4)
    return max(row[f"{measure}_mcse"], math.sqrt(share * (1 - share) / (count + 4)))


@dataclass(frozen=True)
class Precision:
    #: By measure, and by the name of a parameter, quantity or test; None stands for all of them.
    targets: dict[tuple[str, str | None], float]

    @classmethod
    def of(cls, given: object, methods: Methods) -> "Precision":
        cure = 'such as {"coverage": 0.005} or {"bias": {"theta": 0.01}}'
        if not isinstance(given, Mapping) or not given:
            raise InputError(f"target_mcse maps measures to errors, {cure}, not {given!r}.")
        valid = measure_names(methods.intervals, len(methods.estimators) > 1)
        check_names("measure", given, [*valid, *(["rejection"] if methods.tests else [])])
        targets = {
            (measure, name): target
            for measure, own in given.items()
            for name, target in (own if own and isinstance(own, Mapping) else {None: own}).items()
        }
        for target in targets.values():
            if isinstance(target, bool) or not isinstance(target, Real) or not float(target) > 0:
                raise InputError(f"A target error must be positive, {cure}, not {target!r}.")
        return cls(targets)

    def excess(self, rows: list[Row]) -> np.ndarray:
        """For each target, the largest ratio of an error to it in a cell's rows; NaN if none."""

        def largest(measure: str, name: str | None) -> float:
            own = [r for r in rows if measure in r and name in (None, _subject(r))]
            return np.fmax.reduce([np.nan, *(_error(row, measure) for row in own)])

        return np.array([largest(*which) / target for which, target in self.targets.items()])

    def check_names(self, rows: list[Row]) -> None:
        for measure, name in self.targets:
            own = [_subject(row) for row in rows if measure in row]
            check_names(f"name for {measure}", [name] if name else [], dict.fromkeys(own))


def next_count(count: int, excess: float, limit: int) -> int:
    """`count` itself if the cell is finished."""
    if not excess >= 1:
        return count
    needed, step = count * min(1.05 * excess**2, _MOST_GROWTH), FIRST // 2
    return min(math.ceil(needed / step) * step, limit)
