"""A study's results as a reader sees them: findings, brief tables and the printed page."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from jaxbiv import export
from jaxbiv.display import Displayed, Part, Prose
from jaxbiv.errors import check_names
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.studies import findings, manifest
from jaxbiv.studies.reading import StoredStudy
from jaxbiv.studies.wording import Wording, counted

# A study prints its whole table if that has at most so many rows, and so many groups of findings.
_MOST_ROWS, _MOST_GROUPS = 24, 5


@under_standard_settings
@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(StoredStudy, Displayed):
    """What `study`, `merge` and `load_study` give. Its tables have a column for each axis.

    Printed, it says what was found. A small study also shows its table.

    Attributes:
        folder: Where the results are stored.
        computed: How many replicates this call computed.
        repaired: How many damaged blocks it replaced.
    """

    _public = ("findings", "to_latex")

    def models(self) -> list[str]:
        """The true models, in words."""
        settings = (cell["values"]["model"] for cell in self._manifest["cells"])
        parts = ([own["dependence"], *own["margin"]] for own in settings)
        names = ([p["name"] if isinstance(p, dict) else p for p in own] for own in parts)
        return list(dict.fromkeys(" / ".join(dict.fromkeys(own)) for own in names))

    @cached_property
    def _checks(self) -> pd.DataFrame:
        return findings.checks(self._tables, self._manifest["design"]["intervals"], self.level)

    def findings(self) -> pd.DataFrame:
        """Where coverage, a test's size or bias is off, where fits failed, and what is unchecked.

        Coverage and size have exact binomial tests, and bias has a t test. Holm's correction keeps
        the chance of any false finding to 5% for each of the three, over all cells. A bias must
        also reach a quarter of the empirical standard error.

        Returns:
            A row for each finding, with its cell's axes and number, its `estimator`, and its
            `parameter` or test. `check` is "coverage", "size", "bias" or "failures", and `measure`
            also tells the interval methods apart. `finding` is "too low" or "too high"; for a bias,
            "downward" or "upward"; or else "failed" or "not checked", and then `note` says why.
            `value` has its `mcse`, and is set against `expected` on that many `replicates`.
            `standardised` is a bias over the empirical standard error, and `p_value` is Holm's.

        Example:
            >>> model = jb.model("independent", "exponential")
            >>> result = jb.study(model, {"rate1": 1, "rate2": 2}, n=[5, 100], seed=1)
            >>> result.findings()[["n", "parameter", "check", "finding"]]
               n parameter check finding
            0  5     rate1  bias  upward
            1  5     rate2  bias  upward
        """
        found = self._checks[self._checks["finding"] != ""]
        table = self.with_axes(found)
        table.insert(table.columns.get_loc("estimator"), "cell", found["cell"].to_numpy(int))
        return table

    def verdicts(self, most: int) -> list[list[Part]]:
        """The findings in words, by sections, with at most so many groups in each."""
        grid = self.cells()[self.varied()]
        sections = Wording(self._checks, self._tables, grid, self.level, most).sections()
        absent = self._absent(self._tables)
        return [[Prose(absent)], *sections] if absent else sections

    def to_latex(self, measures: Sequence[str] = ("bias", "mse", "coverage")) -> str:
        """The summary as a LaTeX table, each measure with its Monte Carlo error in brackets.

        Args:
            measures: Those columns of `summary()` to show.

        Returns:
            A `tabular` that needs the booktabs package.
        """
        return export.to_latex(self.brief(measures))

    def brief(self, measures: Sequence[str] = ("bias", "mse", "coverage")) -> pd.DataFrame:
        """The summary as text for a reader: the axes that vary, and these measures."""
        summary = self.summary()
        check_names("measure", measures, self.measures())
        several = ["estimator"] if summary["estimator"].nunique() > 1 else []
        table = summary[[*self.varied(), *several, "parameter", "truth"]].copy()
        for name in measures:
            table[name] = list(map(export.with_error, summary[name], summary[f"{name}_mcse"]))
        return table.join(summary[["failed"]])

    def brief_tests(self) -> pd.DataFrame:
        """The tests as text for a reader, with whether each null is true."""
        tests = self.with_axes(self._tables.tests)
        rates = list(map(export.with_error, tests["rejection"], tests["rejection_mcse"]))
        table = tests[[*self.varied(), "test", "null"]]
        return table.assign(rejection=rates, failed=tests["failed"])

    def heading(self) -> str:
        cells, most = self._manifest["cells"], self._manifest["replicates"]
        least = min(cell.get("replicates", most) for cell in cells)
        count = counted(most, "replicate") if least == most else f"{least:,} to {most:,} replicates"
        head = f"Study of {counted(len(cells), 'cell')}, {count}{' each' if cells[1:] else ''}"
        shard = manifest.shard_of(self._manifest)
        return f"{head}: only the share {shard}" if shard else head

    def _parts(self) -> list[Part]:
        summary, tests, _ = self._tables
        if summary.empty:
            return [f"{self.heading()}; none is stored yet"]
        verdicts = [part for section in self.verdicts(_MOST_GROUPS) for part in ("", *section)]
        if max(len(summary), len(tests)) > _MOST_ROWS:
            rest = f"findings() lists each finding, and summary() has all {len(summary):,} rows."
            return [self.heading(), *verdicts, "", rest]
        of_tests = ["", self.brief_tests()] if len(tests) else []
        head = f"{self.heading()} (Monte Carlo errors in brackets)"
        return [head, self.brief(), *of_tests, *verdicts]


@under_standard_settings
def load_study(out: str | PathLike[str]) -> StudyResult:
    """Open a study's folder, finished or not. Nothing is computed, and nothing in it is changed.

    Args:
        out: The folder that `study`, `merge` or `sample_size` wrote.

    Returns:
        Its results. Their tables warn of any replicates that are missing or damaged.

    Example:
        >>> model = jb.model("independent", "exponential")
        >>> _ = jb.study(model, {"rate1": 1, "rate2": 2}, n=50, replicates=100, out="run")
        >>> jb.load_study("run").summary()["used"].tolist()
        [100, 100]
    """
    return StudyResult(Path(out).absolute(), manifest.read(Path(out)))
