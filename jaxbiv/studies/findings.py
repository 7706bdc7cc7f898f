"""Which of a study's results are off by more than Monte Carlo error allows.

Coverage, size and bias are three families of hypotheses. Holm's (1979) correction keeps the chance
of any false finding in a family to `RISK`, however many cells there are, and however they depend.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbiv.studies.measures import suffixes
from jaxbiv.studies.tally import Tables

RISK = 0.05
#: In empirical standard errors (Efron and Tibshirani 1993). Such a bias adds 6% to the MSE, and
#: takes a 95% interval's coverage to 94.3%.
MATERIAL_BIAS = 0.25
# With fewer replicates, Student's t says little of a mean of skewed estimates, and a rate that
# passes says little at all.
_FEWEST = 30
_TOO_FEW = f"under {_FEWEST} replicates"
# The MSE's relative Monte Carlo error is about the share of it that the largest errors make up.
_WILD = 0.5
LOW, HIGH, FAILED, UNCHECKED = "too low", "too high", "failed", "not checked"
COLUMNS = (
    *("cell", "estimator", "parameter", "check", "measure", "finding", "value", "mcse"),
    *("expected", "standardised", "replicates", "p_value", "note"),
)


def holm(p: np.ndarray) -> np.ndarray:
    """Adjusted p-values. One that is NaN stays so, and is no part of the family."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def binomial_p(hits: Any, count: Any, least: Any, most: Any) -> np.ndarray:
    """The exact two-sided p-value of a chance that lies from `least` to `most`."""
    from scipy.special import bdtr, bdtrc

    below, above = bdtr(hits, count, least), bdtrc(hits - 1, count, most)
    return np.minimum(2 * np.minimum(below, above), 1)


def passing(count: int, chance: float, family: int) -> tuple[float, float]:
    """The least and the most share of `count` that is no finding, if its family has no other."""

    def passes(hits: int) -> bool:
        return bool(binomial_p(hits, count, chance, chance) > RISK / family)

    hits, middle = range(count + 1), round(count * chance)
    least = bisect_left(hits, True, hi=middle, key=passes)
    beyond = bisect_left(hits, True, lo=middle, key=lambda k: not passes(k))
    return least / count, (beyond - 1) / count


def passing_bias(count: int, family: int) -> float:
    """The same for the size of a bias, in empirical standard errors."""
    from scipy.special import stdtrit

    return max(-stdtrit(count - 1, RISK / family / 2) / np.sqrt(count), MATERIAL_BIAS)


def _rows(table: pd.DataFrame, check: str, measure: str, **columns: Any) -> pd.DataFrame:
    subjects = table[["cell", "estimator", "parameter"]]
    return subjects.assign(check=check, measure=measure, **columns)


def _notes(reasons: dict[str, Any]) -> np.ndarray:
    """For each row, the first reason that applies to it."""
    return np.select([np.asarray(rows, bool) for rows in reasons.values()], list(reasons), "")


def _judged(rows: pd.DataFrame, sides: tuple[str, str], material: Any = True) -> pd.DataFrame:
    """One family, whose rows have their own p-values, or else notes of why they cannot."""
    checked = rows["note"] == ""
    p = holm(rows["p_value"].where(checked).to_numpy(float))
    side = np.where(rows["value"] < rows["expected"], *sides)
    finding = np.where(checked, np.where((p <= RISK) & material, side, ""), UNCHECKED)
    return rows.assign(p_value=p, finding=finding)


def _proportions(rows: pd.DataFrame, most: Any) -> pd.DataFrame:
    """`most` is the highest chance that is right, where `expected` is the lowest."""
    count = rows["replicates"].to_numpy(int)
    hits = np.rint(rows["value"].fillna(0).to_numpy(float) * count).astype(int)
    p = binomial_p(hits, count, rows["expected"].to_numpy(float), most)
    nearest = np.where(rows["value"] > most, most, rows["expected"])
    rows = _judged(rows.assign(p_value=p, expected=nearest), (LOW, HIGH))
    rows.loc[(rows["finding"] == "") & (count < _FEWEST), ["finding", "note"]] = UNCHECKED, _TOO_FEW
    return rows


def _coverage(summary: pd.DataFrame, intervals: Sequence[str], level: float) -> pd.DataFrame:
    def of_method(suffix: str) -> pd.DataFrame:
        measure, count = f"coverage{suffix}", summary["used"] - summary[f"no_interval{suffix}"]
        reasons = {
            "no true value": summary["truth"].isna(),
            "only failed fits": summary["fitted"] == 0,
            "no estimate": summary["used"] == 0,
            "no such interval": summary[measure].isna(),
            "a value that the estimator fixes": (summary[f"width{suffix}"] == 0)
            & (summary[measure] == 1),
        }
        values = {"value": summary[measure], "mcse": summary[f"{measure}_mcse"], "expected": level}
        return _rows(summary, "coverage", measure, **values, replicates=count, note=_notes(reasons))

    rows = pd.concat(map(of_method, suffixes(intervals)), ignore_index=True)
    # With the truth on a bound only one end can miss, so half the misses may be missing.
    most = np.where(summary["truth_on_bound"], (1 + level) / 2, level)
    return _proportions(rows, np.tile(most, len(intervals)))


def _size(tests: pd.DataFrame, level: float) -> pd.DataFrame:
    tests = tests[tests["null"] != "false"]
    reasons = {
        "a null that may or may not be true": tests["null"] == "unknown",
        "no p-value": tests["used"] == 0,
    }
    values = {"value": tests["rejection"], "mcse": tests["rejection_mcse"], "expected": 1 - level}
    rows = _rows(tests, "size", "size", **values, replicates=tests["used"], note=_notes(reasons))
    return _proportions(rows, 1 - level)


def _bias(summary: pd.DataFrame) -> pd.DataFrame:
    from scipy.special import stdtr

    bias, spread, used = summary["bias"], summary["empirical_se"], summary["used"]
    reasons = {
        "no true value": summary["truth"].isna(),
        "only failed fits": summary["fitted"] == 0,
        "no estimate": used == 0,
        _TOO_FEW: used < _FEWEST,
        "infinite values": ~np.isfinite(bias + spread),
    }
    # An estimate that is always the truth has only a rounding error for its bias, and no spread.
    exact = np.isclose(summary["mean"], summary["truth"], 1e-9, 1e-12) & (
        spread <= 1e-6 * abs(bias)
    )
    ratio = (bias / spread).mask(exact, 0.0)
    p = 2 * stdtr(used - 1, -abs(ratio) * np.sqrt(used))
    values = {"value": bias, "mcse": summary["bias_mcse"], "expected": 0.0, "p_value": p}
    rows = _rows(summary, "bias", "bias", **values, replicates=used, note=_notes(reasons))
    rows = _judged(
        rows.assign(standardised=ratio), ("downward", "upward"), abs(ratio) >= MATERIAL_BIAS
    )
    # Wild estimates inflate the standard error with the bias, so that any bias would pass.
    wild = (summary["mse_mcse"] > _WILD * summary["mse"]) & ~exact & (rows["finding"] == "")
    rows.loc[wild, ["finding", "note"]] = UNCHECKED, "a few estimates that dominate the rest"
    return rows


def _lost(table: pd.DataFrame, measure: str, lost: pd.Series, of: pd.Series) -> pd.DataFrame:
    share = lost.astype(float) / of.astype(float)
    values = {"value": share, "mcse": np.sqrt(share * (1 - share) / of), "expected": 0.0}
    note = table.get("note", "")
    rows = _rows(table, "failures", measure, **values, replicates=of, finding=FAILED, note=note)
    return rows[lost > 0]


def _failures(tables: Tables, intervals: Sequence[str]) -> Iterator[pd.DataFrame]:
    """Fits that failed, and then those that did not, but gave no estimate, interval or p-value."""
    summary, tests, keys = tables.summary, tables.tests, ["cell", "estimator"]
    causes = tables.failures.groupby(keys).agg(note=("status", ", ".join))
    fits = summary.drop_duplicates(keys).join(causes, on=keys).assign(parameter="")
    replicates = fits["used"] + fits["failed"]
    yield _lost(fits, "failed", replicates - fits["fitted"], replicates)
    yield _lost(summary, "no_estimate", summary["fitted"] - summary["used"], summary["fitted"])
    for suffix in suffixes(intervals):
        # An estimator that does not have this method at all has not failed.
        has = summary[summary[f"no_interval{suffix}"] < summary["used"]]
        yield _lost(has, f"no_interval{suffix}", has[f"no_interval{suffix}"], has["used"])
    if len(tests):
        tests = tests.join(fits.set_index(keys)["fitted"], on=keys)
        yield _lost(tests, "no_p_value", tests["fitted"] - tests["used"], tests["fitted"])


def checks(tables: Tables, intervals: Sequence[str], level: float) -> pd.DataFrame:
    """A row for each check and each failure. Its `finding` is empty where nothing was found."""
    if tables.summary.empty:
        return pd.DataFrame(columns=COLUMNS)
    tables = tables._replace(tests=tables.tests.rename(columns={"test": "parameter"}))
    with np.errstate(all="ignore"):
        parts = [
            _coverage(tables.summary, intervals, level),
            _size(tables.tests, level),
            _bias(tables.summary),
            *_failures(tables, intervals),
        ]
    rows = pd.concat([part for part in parts if len(part)], ignore_index=True)
    return rows[list(COLUMNS)].astype({"replicates": int})
