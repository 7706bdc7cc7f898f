"""One cell's running sums over its blocks, and the rows of the tables that follow from them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbiv.estimation.status import Status
from jaxbiv.studies.measures import Sums, block_sums, columns_of, proportion
from jaxbiv.studies.store import Fields, Span, of_estimator

Row = dict[str, Any]


class CellRows(NamedTuple):
    summary: list[Row]
    tests: list[Row]
    failures: list[Row]
    #: How many replicates they are of.
    stored: int


class Tables(NamedTuple):
    """All cells' rows, with the cell's number in place of its axes.

    For the findings, the summary also has `truth_on_bound` and the number `fitted`, and the tests
    have `estimator` and `null`, which is "true", "false" or "unknown".
    """

    summary: pd.DataFrame
    tests: pd.DataFrame
    failures: pd.DataFrame


class Tally:
    def __init__(self, design: Mapping[str, Any]) -> None:
        self._design, self._ends = design, list[int]()
        self._totals: list[Sums] = []
        #: Each estimator's names and true values.
        self._subjects: list[tuple[list[str], np.ndarray]] = []
        self._statuses = np.zeros((len(design["estimators"]), len(Status)), int)
        self._rejections = np.zeros((len(design["tests"]), 2), int)

    @np.errstate(all="ignore")
    def add(self, first: int, block: Fields) -> None:
        estimators = [of_estimator(block, i) for i in range(len(self._statuses))]
        reference = estimators[0] if len(estimators) > 1 else None
        sums = [block_sums(own, reference) for own in estimators]
        if self._totals:
            sums = [{k: t[k] + s[k] for k in s} for t, s in zip(self._totals, sums, strict=True)]
        self._totals = sums
        self._subjects = [(own["names"].tolist(), own["truth"]) for own in estimators]
        self._statuses += [np.bincount(own["status"], minlength=len(Status)) for own in estimators]
        for j, counts in enumerate(self._rejections):
            p = block[f"test{j}"]
            counts += np.sum(p <= 1 - self._design["level"]), np.sum(~np.isnan(p))
        ends = [*self._ends, first, first + len(estimators[0]["status"])]
        self._ends = [min(ends), max(ends)]

    @property
    def count(self) -> int:
        return int(self._statuses[0].sum())

    def is_of(self, span: Span) -> bool:
        return self._ends == list(span) and self.count == span[1] - span[0]

    @np.errstate(all="ignore")
    def rows(self) -> CellRows:
        design, summary, tests = self._design, [], []
        for label, total, (names, truth), statuses in zip(
            design["estimators"], self._totals, self._subjects, self._statuses, strict=False
        ):
            columns = columns_of(total, truth, design["intervals"], len(self._totals) > 1)
            columns["truth_on_bound"] = total["held_at_truth"] > 0
            columns["fitted"] = np.full(len(names), statuses[Status.CONVERGED])
            summary += [
                {"estimator": label, "parameter": name} | {k: v[j] for k, v in columns.items()}
                for j, name in enumerate(names)
            ]
        for label, (hits, used) in zip(design["tests"], self._rejections, strict=True):
            rate, mcse = proportion(hits, used)
            counts = {"used": used, "failed": self.count - used}
            tests.append({"test": label, "rejection": rate, "rejection_mcse": mcse} | counts)
        failures = [
            {"estimator": label, "status": status.name.lower(), "count": own[status]}
            for label, own in zip(design["estimators"], self._statuses, strict=True)
            for status in Status
            if status and own[status]
        ]
        return CellRows(summary, tests, failures, self.count)
