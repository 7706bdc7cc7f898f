"""Each column that suits a role is used or refused, and each cure that an error names works."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbiv as jb

INF = np.inf
WIDE = pd.DataFrame(
    {"t1": [1.0, 5, 3], "event1": [1, 0, 1], "t2": [4.0, 2, 6], "event2": [0, 1, 1]}
)
BOUNDS = [[1, 5, 3], [1, INF, 3], [4, 2, 6], [INF, 2, 6]]
LONG = pd.DataFrame(
    {
        "id": [1, 2, 3] * 2,
        "member": list("aaabbb"),
        "time": [*WIDE.t1, *WIDE.t2],
        "status": [*WIDE.event1, *WIDE.event2],
    }
)
LONG_READERS = [jb.read_pairs, jb.Pairs.from_long, jb.Pairs.from_clusters]


def refused(message, reader, table, **options):
    with pytest.raises(jb.InputError, match=message):
        reader(table, **options)


@pytest.mark.parametrize("reader", LONG_READERS[:2])
def test_the_order_of_rows_gives_the_sides_only_if_the_user_says_so(reader):
    table = LONG.rename(columns={"member": "eye"})
    refused("member=.*may be 'eye'.*from_clusters=True.*row_order=True", reader, table)
    assert_array_equal(reader(table[::-1], member="eye").bounds, BOUNDS)
    assert_array_equal(reader(table, row_order=True).bounds, BOUNDS)
    assert_array_equal(reader(table[::-1], row_order=True).bounds, BOUNDS[2:] + BOUNDS[:2])
    assert reader(table, from_clusters=True).exchangeable
    refused("Remove one of the two", reader, table, row_order=True, member="eye")


@pytest.mark.parametrize("reader", LONG_READERS)
def test_every_reader_of_long_tables_uses_the_same_columns(reader):
    table = LONG.assign(Entry=0.5, weights=[1, 2, 3] * 2, cluster=list("xxy") * 2)
    data = reader(table.sample(frac=1, random_state=0))
    assert_array_equal(data.bounds, BOUNDS)
    assert_array_equal([data.entry2, data.weights, data.cluster], [[0.5] * 3, [1, 2, 3], [0, 0, 1]])
    plain = reader(table, covariates=["Entry", "weights", "cluster"])
    assert plain.entry1 is plain.weights is None and plain.cluster_names != ("x", "y")
    refused(r"is not before.*covariates=\['entry'\]", reader, LONG.assign(entry=40))
    refused("could each be event", reader, LONG.assign(event=1))
    assert_array_equal(reader(LONG.assign(event=1), event="status").bounds, BOUNDS)
    both = LONG.assign(lower=1, upper=2)
    refused("both time and lower, upper", reader, both)
    assert_array_equal(reader(both, time="time").bounds, BOUNDS)


def test_members_that_cannot_be_sides_are_a_covariate_of_clusters():
    table = LONG.assign(id=[1, 1, 1, 2, 2, 2], member=[1, 2, 3] * 2)
    assert jb.Pairs.from_clusters(table).exchangeable
    assert jb.read_pairs(table.assign(cluster=list("xxxyyy")), from_clusters=True).exchangeable
    slip = LONG.assign(member=list("aaabbB"))
    refused(r"must have two.*covariates=\['member'\]", jb.Pairs.from_clusters, slip)
    assert jb.Pairs.from_clusters(slip, covariates=["member"]).exchangeable
    refused("pass id='cluster'", jb.Pairs.from_clusters, table.assign(cluster="x"))
    assert jb.Pairs.from_clusters(table.assign(cluster="x"), id="cluster").n == 15


@pytest.mark.parametrize(
    ("name", "values", "role"),
    [
        ("entry_time", [0, 1, 2], "entry"),
        ("tstart", [0.5, 1, 2], "entry"),
        ("weight", [1, 4, 2], "weights"),
        ("Sampling weight", [30.5, 20, 11], "weights"),
        ("weights1", [1, 2, 2], "weights"),
        *((name, [0.5, 1, 2], "entry") for name in ("age_at_entry", "t0", "enter", "ltrunc")),
        *((name, [1, 4, 1], "weights") for name in ("frequency", "count", "n", "wgt", "pweight")),
        ("cluster_id", [0, 1, 1], "cluster"),
    ],
)
def test_a_column_that_looks_like_a_role_s_is_named_or_listed(name, values, role):
    table = WIDE.assign(**{name: values})
    refused(rf"{role}=.*covariates=\['{name}'\]", jb.read_pairs, table)
    used, plain = jb.read_pairs(table, **{role: name}), jb.read_pairs(table, covariates=[name])
    assert list(getattr(used, role.replace("entry", "entry2"))) == values
    assert plain.entry1 is plain.weights is None and list(plain.covariates[name]) == values
    again = jb.read_pairs(plain.to_frame())
    assert list(again.covariates[f"covariate {name}"]) == values


def test_ordinary_covariates_have_no_role():
    table = WIDE.assign(weight=[70, 81, 64], entry_age=[50, 61, 47], status=list("msm"), census=1)
    assert list(jb.read_pairs(table).covariates) == ["weight", "entry_age", "status", "census"]
    own = {"count": [310, 95, 520], "n": [1, 2, 3], "age_at_entry": 50, "cluster_id": [7, 8, 9]}
    assert list(jb.read_pairs(WIDE.assign(**own)).covariates) == [*own]


@pytest.mark.parametrize(
    "options",
    [
        {"t1": "t2", "t2": "t1"},
        {"t1": "T2"},
        {"t1": "t2", "t2": "t1", "event1": "event2", "event2": "event1"},
    ],
)
def test_swapped_sides_take_their_flags_entries_and_covariates_with_them(options):
    data = jb.read_pairs(WIDE.assign(entry2=0.5, dose_1=[1, 2, 3], dose_2=[7, 8, 9]), **options)
    for own in (data, jb.read_pairs(data.to_frame())):
        assert_array_equal(own.bounds, BOUNDS[2:] + BOUNDS[:2])
        assert_array_equal([own.entry1, own.entry2], [[0.5] * 3, [0] * 3])
        assert_array_equal(own.covariates["dose"], [[7, 8, 9], [1, 2, 3]])
    assert list(data.covariates["dose_1"]) == [1, 2, 3]


def test_a_third_unit_brings_its_own_columns():
    table = WIDE.assign(t3=7.0, event3=[1, 1, 0], x1=1, x2=2, x3=3)
    data = jb.read_pairs(table, t2="t3")
    assert list(data.upper2) == [7, 7, INF] and list(data.covariates["x"][1]) == [3] * 3
    assert_array_equal(
        jb.read_pairs(WIDE.rename(columns={"t1": "cd8", "t2": "cd4"}), t1="cd8", t2="cd4").bounds,
        BOUNDS,
    )


@pytest.mark.parametrize("reader", LONG_READERS)
def test_flags_beside_intervals(reader):
    table = LONG.rename(columns={"time": "lower"}).eval("upper = lower + 1")
    wanted = [[1, 6, 3], [2, INF, 4], [5, 2, 6], [INF, 3, 7]]
    refused(r"event='status'.*covariates=\['status'\]", reader, table)
    assert_array_equal(reader(table, event="status").bounds, wanted)
    assert reader(table, covariates=["status"]).patterns() == {("interval", "interval"): 3}
    # A status that only repeats the bounds needs no option, whatever its codes.
    repeated = table.assign(upper=table.upper.where(table.status == 1), status=3 * table.status)
    assert list(reader(repeated).upper1) == [2, INF, 4]
    refused("is open, although", reader, repeated.assign(status=1), event="status")
    coded = table.assign(upper=table.upper.where(table.status == 1, 999))
    refused("one value for all censored", reader, coded, event="status")


def test_flags_beside_wide_intervals():
    table = {
        "lower1": [1, 2],
        "upper1": [2, 3],
        "lower2": [1, 4],
        "upper2": [3, 4],
        "cens2": [0, 1],
    }
    refused("event2='cens2'.*event_value=0", jb.read_pairs, table)
    data = jb.read_pairs(table, event2="cens2", event_value=0)
    assert_array_equal(data.bounds, [[1, 2], [2, 3], [1, 4], [3, INF]])


def test_flags_on_one_side_and_beside_complete():
    table = WIDE.drop(columns="event1")
    refused("no time of that side is censored pass complete=True", jb.read_pairs, table)
    assert_array_equal(jb.read_pairs(table, complete=True).bounds, [BOUNDS[0]] * 2 + BOUNDS[2:])
    for name in ("status", "censored"):
        table = LONG.rename(columns={"status": name})
        for reader in LONG_READERS:
            refused(rf"covariates=\['{name}'\]", reader, table, complete=True)
            data = reader(table, complete=True, covariates=[name])
            assert data.patterns() == {("exact", "exact"): 3}


@pytest.mark.parametrize(
    "name",
    ["CNSR", "cens", "os_censored", "isCensored", "Suspended", "alive"]
    + ["living", "no_event", "NotFailed", "cen", "withdrawn", "still_working", "intact", "lost"],
)
def test_a_column_named_for_censoring_needs_its_event_s_value(name):
    table = LONG.assign(**{name: 1 - LONG.status}).drop(columns="status")
    refused(f"event_value=0 if 1 in {name}", jb.read_pairs, table)
    refused("named for censoring.*event_value=", jb.Pairs.from_long, table, event=name)
    assert_array_equal(jb.read_pairs(table, event=name, event_value=0).bounds, BOUNDS)


def test_one_value_does_not_reverse_a_column_of_events_beside_one_of_censoring():
    table = WIDE.rename(columns={"event2": "cens2"})
    refused("applies to both", jb.read_pairs, table, event2="cens2", event_value=0)
    assert_array_equal(jb.read_pairs(table, event2="cens2", event_value=1).bounds, BOUNDS)


def test_f_is_false_only_beside_a_t():
    def upper(first, second, **options):
        table = WIDE.assign(event1=list(first), event2=list(second))
        return np.isfinite(jb.read_pairs(table, **options).bounds[1::2]).sum(1).tolist()

    for flags in (("FFF", "FFF"), ("FSF", "SFF"), ("F0F", "0FF")):
        with pytest.raises(jb.InputError, match="failed or false"):
            upper(*flags)
    assert upper("FFF", "FFF", event_value="F") == [3, 3]
    assert upper("FFF", "FFF", censored_value="F") == [0, 0]
    assert upper("FSF", "SSF", event_value="F") == upper("F0F", "00F", event_value="F") == [2, 1]
    assert upper("TFT", "FFF") == upper("FTF", "TTT", event_value=0) == [2, 0]


@pytest.mark.parametrize(
    "names",
    [("7.1", "7.10"), ("007", "7"), ("09", "010"), ("1000", "1e3"), (str(2**60), str(2**60 + 1))],
)
def test_labels_stay_text(read, names):
    a, b = names
    data = read(f"t1,t2,home\n1,2,{a}\n2,5,{b}\n4,3,{a}\n", cluster="home", complete=True)
    assert (data.cluster_names, list(data.cluster)) == (names, [0, 1, 0])
    assert len(set(data.covariates["home"])) == 2
    assert jb.read_pairs(data.to_frame()).cluster_names == names
    data = read(f"id,member,time,event\n{b},{b},4,1\n{a},{b},2,1\n{a},{a},1,1\n{b},{a},3,1\n")
    assert_array_equal([data.lower1, data.lower2], [[1, 3], [2, 4]])


def test_labels_that_have_lost_digits_or_may_be_misspelt_are_refused(read):
    refused("digits are lost", read, "t1,t2,cluster\n1,2,1.23457E+17\n3,1,5\n")
    refused("digits are lost", jb.read_pairs, WIDE.assign(cluster=[1e17, 1, 2]))
    homes = ["North", "north", "North"]
    refused("'North' and 'north'.* 1. .*spell", jb.read_pairs, WIDE.assign(cluster=homes))
    with pytest.raises(jb.InputError, match="row 1 .*pd.Categorical"):
        jb.Pairs.complete(WIDE.t1, WIDE.t2, cluster=homes)
    assert len(jb.read_pairs(WIDE.assign(cluster=pd.Categorical(homes))).cluster_names) == 2


@pytest.mark.parametrize("name", ["complete", "signed", "from_clusters", "row_order"])
def test_a_flag_is_true_or_false(name):
    refused(f"{name} must be True or False", jb.read_pairs, LONG, **{name: "no"})


@pytest.mark.parametrize("name", ["signed", "check"])
def test_a_constructor_s_flag_is_true_or_false(name):
    with pytest.raises(jb.InputError, match=f"{name} must be True or False"):
        jb.Pairs.intervals(*BOUNDS, **{name: WIDE})


def test_covariates_with_the_names_of_roles_read_back_as_covariates():
    own = {name: [1, 2, 2] for name in ("entry", "cluster", "Status1", "weights", "t1")}
    data = jb.Pairs.intervals(*BOUNDS, own | {"time": ([1, 2, 3], [4, 5, 6])})
    again = jb.read_pairs(data.to_frame())
    assert again.same_times(data) and list(again.covariates["covariate entry"]) == [1, 2, 2]


def test_covariates_that_suit_another_layout_read_back():
    own = {"id": [1, 2, 3], "time": [4, 5, 6], "alive": [1, 1, 0]}
    data = jb.Pairs.intervals([1, 2, 3], [2, 3, 4], *BOUNDS[2:], own)
    again = jb.read_pairs(data.to_frame())
    assert again.same_times(data) and list(again.covariates["covariate time"]) == [4, 5, 6]


def test_risks_that_the_times_do_not_show_are_stated_again():
    data = jb.Pairs.semi_competing([1, 2], [1, 1], [3, 4], [1, 0])
    assert jb.read_pairs(data.to_frame(), risks="semi_competing").risks == data.risks


@pytest.mark.parametrize(
    ("name", "values"), [("cens", [1, 2, 0, 3]), ("fate", ["death", "relapse", "lost", "alive"])]
)
def test_flags_with_four_values_are_not_passed_over(name, values):
    table = {"t1": [1, 5, 3, 7], "t2": [4, 2, 6, 9], f"{name}1": values, f"{name}2": values[::-1]}
    refused(f"may be among {name}1, {name}2", jb.read_pairs, table)
    flags = {"event1": f"{name}1", "event2": f"{name}2"}
    data = jb.read_pairs(table, **flags, event_value=values[:2], censored_value=values[2:])
    assert_array_equal(data.bounds[1::2], [[1, 5, INF, INF], [INF, INF, 6, 9]])


def test_punctuation_parts_labels_only_where_it_may_have_a_meaning():
    for homes in (["non-smoker", "non smoker", "x"], ["St Mary's", "St. Marys", "x"]):
        refused("differ only in", jb.read_pairs, WIDE.assign(cluster=homes))
    for homes in (["A+", "A-", "A"], ["1-2", "12", "x"], ["v7.1", "v71", "x"]):
        assert len(jb.read_pairs(WIDE.assign(cluster=homes)).cluster_names) == 3
