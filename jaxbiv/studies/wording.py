"""A study's findings in a screenful of sentences and small tables."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxbiv.display import Part, Prose
from jaxbiv.export import cell_text, fixed_text
from jaxbiv.studies import findings
from jaxbiv.studies.findings import HIGH, LOW, MATERIAL_BIAS, RISK, UNCHECKED
from jaxbiv.studies.tally import Tables

RULES = (
    "Coverage and size are judged by exact binomial tests, and bias by a t test. Holm's correction "
    f"keeps the chance of any false finding to {RISK:.0%} for each of the three, over all cells. "
    f"A bias must also reach {MATERIAL_BIAS} empirical standard errors (SE). Where the truth lies "
    "on a bound only one end can miss, so up to half the misses may be absent. Failed fits are "
    "left out of every measure."
)
_LOSSES = {"failed": "fit failed", "no_estimate": "no estimate", "no_p_value": "no p-value"}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def place(axes: Mapping[Any, Any]) -> str:
    """A cell, by its place on the grid."""
    return ", ".join(f"{name} = {cell_text(value)}" for name, value in axes.items())


def _span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(fixed_text(end) for end in (values.min(), values.max())))


def _per_cent(share: float) -> str:
    return f"{fixed_text(100 * share, 2)}%"


def _in_se(ratio: float) -> str:
    """An estimate that never varies has a rounding error for its standard error."""
    return f"{ratio:+.2f} SE" if abs(ratio) < 1e4 else "no spread"


def _limited(name: str, own: pd.Series, whole: pd.Series) -> str:
    """The part of an axis to which these values keep, or nothing if they are all over it."""
    values, axis = set(own), sorted(set(whole.dropna()))
    if own.isna().any() or len(values) == whole.nunique(dropna=False):
        return ""
    if len(values) == 1:
        return place({name: own.iloc[0]})
    if not pd.api.types.is_numeric_dtype(own):
        return f"{name} = {' or '.join(sorted(values))}" if len(values) == 2 else ""
    low, high = cell_text(min(values)), cell_text(max(values))
    if min(values) == axis[0]:
        return f"{name} <= {high}" if max(values) < axis[-1] else ""
    return f"{low} <= {name} <= {high}" if max(values) < axis[-1] else f"{name} >= {low}"


@dataclass(frozen=True)
class Wording:
    checks: pd.DataFrame
    tables: Tables
    #: The axes that vary, for each cell.
    grid: pd.DataFrame
    level: float
    #: The most rows that a table may have.
    most: int

    def _of(self, check: str) -> pd.DataFrame:
        return self.checks[self.checks["check"] == check]

    def _label(self, row: pd.Series) -> str:
        several = self.tables.summary["estimator"].nunique() > 1
        named = several or not row["parameter"]
        label = ": ".join(filter(None, [row["estimator"] if named else "", row["parameter"]]))
        for start in ("coverage_", "no_interval_"):
            if row["measure"].startswith(start):
                return f"{label} ({row['measure'].removeprefix(start)})"
        return label

    def _group(self, own: pd.DataFrame, show: Callable[[float], str]) -> pd.Series:
        worst, cells = own.loc[own["gap"].idxmax()], self.grid.loc[own["cell"]]
        row = {"": worst["finding"], "worst": show(worst["worst"])}
        if len(self.grid) > 1:
            at = ", ".join(cell_text(cells[name][worst["cell"]]) for name in cells)
            limits = (_limited(name, cells[name], self.grid[name]) for name in self.grid)
            scattered = "every cell" if len(own) == len(self.grid) else "scattered"
            where = ", ".join(filter(None, limits)) or scattered
            row |= {f"at {', '.join(self.grid)}": at, "cells": f"{len(own):,}"}
            row["where"] = where if len(own) > 1 else ""
        return pd.Series(row, name=self._label(worst))

    def _grouped(
        self, found: pd.DataFrame, show: Callable[[float], str], first: str = ""
    ) -> Iterator[Part]:
        """A row for each estimator, parameter and finding: the kind `first`, and then the worst.

        `found` has a number to show, `worst`, and `gap`, by which that is judged.
        """
        groups = found.groupby(["estimator", "parameter", "measure", "finding"], sort=False)
        ranked = sorted(groups, key=lambda group: (group[0][-1] != first, -group[1]["gap"].max()))
        table = pd.DataFrame([self._group(own, show) for _, own in ranked[: self.most]])
        yield table.loc[:, (table != "").any()]
        if rest := ranked[self.most :]:
            more = counted(len(rest), "more group")
            yield f"... and {more}: see findings(), or a report's tables."

    def _split(self, check: str) -> tuple[pd.DataFrame, pd.DataFrame, str]:
        """The checks that were made, those that found something, and a word on any others."""
        rows = self._of(check)
        made = rows[rows["finding"] != UNCHECKED]
        reasons = rows["note"][rows["finding"] == UNCHECKED].value_counts()
        why = "; ".join(f"{count:,} with {reason}" for reason, count in reasons.items())
        return made, made[made["finding"] != ""], f" Not checked: {why}." if why else ""

    def _rates(self, check: str, title: str, target: float, harmful: str) -> Iterator[Part]:
        made, found, skipped = self._split(check)
        checks = counted(len(made), "check")
        if made.empty:
            yield Prose(f"{title} is unknown.{skipped}")
        elif found.empty:
            # What a study is too small to find must not pass for absent.
            count = int(made["replicates"].min())
            family = self._of(check)["p_value"].count()
            passing = _span(pd.Series(findings.passing(count, target, family)))
            on_bound = check == "coverage" and self.tables.summary["truth_on_bound"].any()
            more = ", and more where the truth is on a bound" if on_bound else ""
            yield Prose(
                f"{title} is within Monte Carlo error of {target:.6g} in the {checks} made: "
                f"{_span(made['value'])}. With {counted(count, 'replicate')}, {passing} would "
                f"pass{more}.{skipped}"
            )
        else:
            yield Prose(
                f"{title} is off {target:.6g}, beyond Monte Carlo error, in {len(found):,} of "
                f"{checks}.{skipped}"
            )
            gaps = found.assign(worst=found["value"], gap=abs(found["value"] - found["expected"]))
            yield from self._grouped(gaps, fixed_text, harmful)

    def _tests(self) -> Iterator[Part]:
        tests = self.tables.tests
        if len(self._of("size")):
            yield from self._rates("size", "Test size", 1 - self.level, HIGH)
        elif len(tests):
            yield "Test size is unknown: no cell has a true null."
        powers = tests[(tests["null"] == "false") & (tests["used"] > 0)].groupby("test", sort=False)
        if spans := [f"{name} {_span(own['rejection'])}" for name, own in powers]:
            yield Prose(f"Power, where the null is false: {'; '.join(spans)}.")

    def _bias(self) -> Iterator[Part]:
        made, found, skipped = self._split("bias")
        checks = counted(len(made), "check")
        rule = f"beyond Monte Carlo error and at least {MATERIAL_BIAS} empirical SE"
        if made.empty:
            yield Prose(f"Bias is not judged.{skipped}")
        elif found.empty:
            largest = _in_se(made["standardised"][made["standardised"].abs().idxmax()])
            count = int(made["replicates"].min())
            passing = findings.passing_bias(count, len(made))
            weak = f" With {count:,} replicates, up to {passing:.2f} SE would pass."
            yield Prose(
                f"No bias in the {checks} made is {rule}. The largest is {largest}."
                f"{weak if passing > MATERIAL_BIAS else ''}{skipped}"
            )
        else:
            yield Prose(f"Bias is {rule} in {len(found):,} of {checks}.{skipped}")
            ratio = found["standardised"]
            yield from self._grouped(found.assign(worst=ratio, gap=abs(ratio)), _in_se)

    def _failures(self) -> Iterator[Part]:
        fits = self.tables.summary.drop_duplicates(["cell", "estimator"])
        total, found = int((fits["used"] + fits["failed"]).sum()), self._of("failures")
        statuses = self.tables.failures.groupby("status")["count"].sum().sort_values()[::-1]
        causes = ", ".join(f"{count:,} {status}" for status, count in statuses.items())
        failed = f"{statuses.sum():,}" if causes else "None"
        ending = f" ({causes}), and are left out." if causes else "."
        kinds = [_LOSSES.get(measure, "no interval") for measure in found["measure"]]
        if lacks := [kind for kind in dict.fromkeys(kinds) if kind != "fit failed"]:
            ending += f" Some that converged gave {' or '.join(lacks)}."
        yield Prose(f"{failed} of {counted(total, 'fit')} failed{ending}")
        if len(found):
            shares = {"worst": found["value"], "gap": found["value"]}
            yield from self._grouped(found.assign(finding=kinds, **shares), _per_cent, "fit failed")

    def sections(self) -> list[list[Part]]:
        """Coverage, any tests, bias and failures. Each starts with its verdict."""
        coverage = self._rates("coverage", "Coverage", self.level, LOW)
        sections = map(list, (coverage, self._tests(), self._bias(), self._failures()))
        return [parts for parts in sections if parts]
