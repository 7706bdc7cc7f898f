"""Rows of totals and means are refused, and observations that resemble them are not."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import jaxbiv as jb

TIMES = pd.DataFrame(np.random.default_rng(0).gamma(2, 5, (40, 2)), columns=["t1", "t2"])
UNITS = TIMES.round(1).assign(unit=[f"u{i}" for i in range(40)], site=np.repeat([*"ABCD"], 10))


def inserted(table, at, row):
    return pd.concat([table[:at], pd.DataFrame([row]), table[at:]], ignore_index=True)


@pytest.mark.parametrize("at", [0, 17, 40])
@pytest.mark.parametrize(
    ("label", "statistic"),
    [
        ("Total", "sum"),
        ("All sites", "sum"),
        ("Mean:", "mean"),
        ("Median", "median"),
        ("max", "max"),
        ("Totaal", "sum"),
        ("S.D.", "std"),
        ("SE", "sem"),
        ("Variance", "var"),
        ("N", "count"),
        ("Range", lambda t: t.max() - t.min()),
        ("GeoMean", lambda t: t.prod() ** (1 / len(t))),
    ],
)
def test_a_labelled_summary_is_refused_wherever_it_stands(read, at, label, statistic):
    row = {"unit": label, **UNITS[["t1", "t2"]].apply(statistic).round(1)}
    with pytest.raises(jb.InputError, match=f"'{label}'.* in line {at + 2}. Remove"):
        read(inserted(UNITS, at, row).to_csv(index=False), complete=True)


@pytest.mark.parametrize("at", [0, 17, 40])
@pytest.mark.parametrize(("statistic", "decimals"), [("sum", 0), ("sum", 2), ("mean", 9)])
def test_a_summary_with_no_label_is_refused_by_readers_and_constructors(at, statistic, decimals):
    table = inserted(TIMES.round(decimals) + 1, at, (TIMES.round(decimals) + 1).agg(statistic))
    with pytest.raises(jb.InputError, match=rf"total.* {at}\. Remove"):
        jb.read_pairs(table)
    with pytest.raises(jb.InputError, match=f"total.* row {at} .*check=False"):
        jb.Pairs.complete(table.t1, table.t2)
    assert jb.Pairs.complete(table.t1, table.t2, check=False).n == 41
    assert jb.read_pairs(table.drop(at)).n == 40


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_summaries_of_groups_are_refused_in_any_order(statistic):
    groups = UNITS.groupby("site", as_index=False)[["t1", "t2"]].agg(statistic).round(2)
    table = pd.concat([UNITS, groups.assign(unit=groups.site + f" {statistic}")])
    for own in (table, table.sort_values("site", kind="stable"), table.sort_values("t1")):
        with pytest.raises(jb.InputError, match="marks a summary"):
            jb.read_pairs(own, complete=True)


def test_a_total_is_refused_after_some_of_its_rows_were_filtered_out():
    table = inserted(UNITS, 40, {"site": "Total", **UNITS[["t1", "t2"]].sum()})
    with pytest.raises(jb.InputError, match="'Total'"):
        jb.read_pairs(table[3:], complete=True)


def test_a_label_is_seen_in_a_first_column_that_has_no_name(read):
    table = TIMES.round(1)
    table.loc["Mean"] = table.mean().round(1)
    table.to_excel(book := io.BytesIO())
    for content in (table.to_csv(), book.getvalue()):
        with pytest.raises(jb.InputError, match="'Mean'.* 42"):
            read(content)


def test_subtotals_with_no_label_and_a_label_in_the_index():
    groups = UNITS.groupby("site", as_index=False)[["t1", "t2"]].sum()
    with pytest.raises(jb.InputError, match=r"total.* 10\. "):
        jb.read_pairs(pd.concat([UNITS, groups]).sort_values("site", kind="stable"), complete=True)
    table = TIMES.copy()
    table.loc["Median"] = table.median()
    with pytest.raises(jb.InputError, match="'Median'"):
        jb.read_pairs(table)


@pytest.mark.parametrize("reader", [jb.read_pairs, jb.Pairs.from_long, jb.Pairs.from_clusters])
def test_a_long_table_s_totals_are_not_a_pair(reader):
    table = UNITS.melt("unit", ["t1", "t2"], "member", "time").rename(columns={"unit": "id"})
    sums = table.groupby("member", as_index=False)["time"].sum().assign(id="Total")
    with pytest.raises(jb.InputError, match="'Total'.* 80, 81"):
        reader(pd.concat([table, sums]), complete=True)


def test_observations_that_resemble_summaries_are_read():
    for levels in (
        ["total", "subtotal", "partial"],
        ["poor", "average", "good"],
        ["ALL", "AML"],
        ["total", "", ""],
        ["total", *[""] * 39],
        ["1", "2", "3", "total"],
        ["N", "SE", "SD"],
    ):
        table = UNITS.assign(x=pd.Categorical(np.resize(levels, 40)))
        assert jb.read_pairs(table, complete=True).n == 40
    assert jb.read_pairs(UNITS.replace({"u3": "Max", "u4": "total hip"}), complete=True).n == 40
    # The last row happens to be the mean of the others.
    few = {"t1": [2, 3, 9, 2, 4], "t2": [1, 4, 2, 5, 3], "op": [*["partial"] * 4, "total"]}
    assert jb.read_pairs(few, complete=True).n == 5
    for t in ([1, 2, 3], [1, 2, 3, 4, 10], np.linspace(0.1, 3, 31), 2.0 ** np.arange(12)):
        assert jb.Pairs.complete(t, t).n == jb.Pairs.complete(t, 2 * np.array(t)).n


def refused_rows(table, reader=jb.read_pairs, **options):
    """The rows that an error names, by their labels, after the table is shuffled."""
    table = table.reset_index(drop=True).sample(frac=1, random_state=1)
    with pytest.raises(jb.InputError, match="summary") as error:
        reader(table, complete=True, **options)
    rows = re.search(r"from 0\) ([\d, ]+)\.", str(error.value))[1].split(",")
    return sorted(table.index[list(map(int, rows))])


@pytest.mark.parametrize("others", [["mean"], ["median"], ["mean", "std"]])
def test_other_summaries_do_not_hide_a_sum(others):
    times = UNITS[["t1", "t2"]]
    assert refused_rows(pd.concat([times, times.agg(["sum", *others])])) == [40]


@pytest.mark.parametrize(
    ("statistic", "label"),
    [("sum", "{}"), ("mean", "{}"), ("mean", "{} Average"), ("median", "Median (site {})")],
)
def test_summaries_of_groups_are_found_by_the_groups_names(statistic, label):
    groups = UNITS.groupby("site", as_index=False)[["t1", "t2"]].agg(statistic)
    table = pd.concat([UNITS, groups.assign(site=groups.site.map(label.format))])
    assert refused_rows(table) == [40, 41, 42, 43]


@pytest.mark.parametrize("reader", [jb.read_pairs, jb.Pairs.from_long, jb.Pairs.from_clusters])
@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_each_member_s_summary_is_refused_under_an_ordinary_id(reader, statistic):
    table = TIMES.round(2).assign(id=range(40)).melt("id", var_name="member", value_name="time")
    rows = table.groupby("member", as_index=False)["time"].agg(statistic).assign(id=999)
    table = pd.concat([table, rows])
    assert refused_rows(table, reader) == [80, 81]
    if statistic == "sum":
        assert refused_rows(table.drop(columns="member"), jb.Pairs.from_clusters) == [80, 81]


@pytest.mark.parametrize(("event", "options"), [(1, {}), (0, {"event_value": 0})])
def test_the_end_of_a_study_is_no_maximum(event, options):
    times = UNITS[["t1", "t2"]].clip(upper=8)
    flags = {f"event{k}": np.where(times[f"t{k}"] < 8, event, 1 - event) for k in (1, 2)}
    table, last = UNITS.assign(**times, **flags), (times == 8).all(axis=1).idxmax()
    table.loc[last, ["unit", "site"]] = ["Max Weber", "max"]
    assert jb.read_pairs(table, **options).upper1[last] == np.inf
    row = {"unit": "Maximum", **table.drop(columns=["unit", "site"]).max()}
    with pytest.raises(jb.InputError, match="'Maximum'"):
        jb.read_pairs(inserted(table, 9, row), **options)
