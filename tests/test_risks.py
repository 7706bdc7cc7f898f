"""Semi-competing and competing risks, from the data to the plots."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate

import jaxbiv as jb
from jaxbiv import censoring as c
from jaxbiv import nonparametric, plots
from tests.diagnostics import by_hand
from tests.families import IDS, ROWS, WEIBULLS
from tests.support import assert_rate, compilations, covered, reference_table

CLAYTON, TRUTH = jb.model("clayton", "weibull"), WEIBULLS | {"theta": 3.0}
RATES = {"rate1": 1.0, "rate2": 2.0, "theta": 1.5}
RIGHT = c.Exponential(fraction=0.3)
FORM = "only the model's form identifies"


@pytest.fixture(scope="module")
def colon():
    return jb.fit(CLAYTON, jb.datasets.colon())


def test_the_colon_reference(colon):
    assert colon.loglik == pytest.approx(-2243.60875, abs=1e-5)
    assert_allclose([*colon.params.values()], [9.07308, 0.65229, 10.52264, 0.89205, 10.6845], 2e-5)


def test_the_ovarian_reference():
    table = reference_table("ovarian").query("treat == 0")
    data = jb.Pairs.semi_competing(table.ttp, table.ttp_ind, table.os, table.os_ind)
    died = table.os_ind == 1
    events = table.ttp[(table.ttp_ind == 1) | (died & (table.ttp == table.os))], table.os[died]
    knots = [np.exp(np.quantile(np.log(t), np.linspace(0, 1, 4))) for t in events]
    fit = jb.fit(jb.model("frank", [jb.margins.Spline(knots=own) for own in knots]), data)
    assert (fit.loglik, fit.params["theta"]) == pytest.approx((124.33268, 14.2014), abs=2e-4)


def test_the_radios_reference():
    table = reference_table("radios")
    data = jb.Pairs.competing(table.t, table.e1 + 2 * table.e2)
    found = jb.sensitivity(CLAYTON, data, [0, 0.2, 0.5, 0.8]).table
    assert_allclose(found["theta"], [0, 0.5, 2, 8], atol=1e-9)
    assert_allclose(found["loglik"], [-2382.2342, -2379.4712, -2378.9578, -2384.5005], 0, 1e-4)
    assert_allclose(found["scale2"], [893.9, 672.2, 466.1, 362.0], atol=0.06)


def at(table, times):
    return table.iloc[np.searchsorted(table["time"], times, "right") - 1]


def test_aalen_johansen_matches_r(colon):
    """From survival 3.5.3, for the first event's time t and its cause, at times = c(1, 3, 6):

    survfit(Surv(t, cause) ~ 1, conf.type = "log-log"), and
    survfit(Surv(ifelse(age > 60, t / 2, 0), t, cause) ~ 1, id = id, weights = 1 + sex).
    """
    wanted = {
        "incidence": [
            [0.2389666308, 0.4383443321, 0.5032043127],
            [0.008611410118, 0.020468458093, 0.035445708008],
        ],
        "stderr": [
            [0.01399144672, 0.01628542204, 0.01649703227],
            [0.00303145578, 0.004647491452, 0.006175190807],
        ],
        "lower": [
            [0.2120544609, 0.4062126208, 0.4704261244],
            [0.00409822215, 0.0127738519, 0.02474146319],
        ],
        "upper": [
            [0.2668268712, 0.4699844635, 0.5350377427],
            [0.01636794713, 0.03116788601, 0.04903738585],
        ],
        "event_free": [[0.7524219591, 0.5411872098, 0.4613499793]] * 2,
    }
    late = [
        [0.3805869291, 0.6279425147, 0.6715601951],
        [0.01487922956, 0.03121043272, 0.04120630435],
    ]
    data = colon.data
    t, x = data.lower1, data.covariates
    cause = np.select([data.upper1 == t, data.upper2 == t], [1, 2])
    entered = jb.Pairs.competing(t, cause, entry=(x["age"] > 60) * t / 2, weights=1 + x["sex"])
    for k in (0, 1):
        table = at(nonparametric.aalen_johansen(data, k + 1), [1, 3, 6])
        assert_allclose(table[[*wanted]].T, [own[k] for own in wanted.values()], rtol=1e-7)
        table = at(nonparametric.aalen_johansen(entered, k + 1), [1, 3, 6])
        assert_allclose(table["incidence"], late[k], rtol=1e-8)


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 2)), min_size=1, max_size=20))
def test_with_no_censoring_the_incidence_is_a_plain_share(rows):
    t, cause = np.transpose(rows)
    for side in (1, 2):
        table = nonparametric.aalen_johansen(jb.Pairs.competing(t, cause), side)
        share = np.mean((t <= table[["time"]].to_numpy()) & (cause == side), axis=1)
        assert_allclose(table["incidence"], share, atol=1e-12)
        assert_allclose(table["stderr"], np.sqrt(share * (1 - share) / len(t)), atol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: jb.Pairs.semi_competing([1, 5], [1, 1], [2, 3], [1, 1]),
            "t1 comes after death in row 1",
        ),
        (
            lambda: jb.Pairs.semi_competing([1, 5], [1, 1], [2, 3], [1, 0]),
            "censoring time in row 1",
        ),
        (lambda: jb.Pairs.competing([1, 2, 3], [0, 3, 1]), "cause .* in row 1"),
        (lambda: jb.Pairs.competing([1, -2], [0, 1]), "time .* in row 1"),
        (lambda: c.SemiCompeting(c.Periodic(spacing=1.0)), "takes a right-censoring scheme"),
        (lambda: c.Competing(c.Competing()), "takes a right-censoring scheme"),
        (lambda: c.Competing(c.Fixed((1.0, 2.0))), "one censoring time"),
        (lambda: jb.sensitivity(CLAYTON, jb.datasets.colon(), [0.2, 1]), "between -1 and 1"),
        (lambda: jb.sensitivity(jb.model("freund"), jb.datasets.colon()), "copula"),
        (lambda: jb.sensitivity(jb.model("bb1"), jb.datasets.colon()), "give fixed="),
        (lambda: jb.fit(jb.model("freund"), jb.datasets.colon()), "say nothing of theta1_prime"),
    ],
)
def test_what_cannot_be_is_refused(make, message):
    with pytest.raises(jb.InputError, match=message):
        make()


@pytest.mark.parametrize("wrapper", [c.SemiCompeting, c.Competing])
def test_plain_pairs_that_are_evidently_risks_are_taken_as_those(wrapper):
    data = jb.simulate(0, CLAYTON, TRUTH, 50, censoring=wrapper(RIGHT))
    table = data.to_frame()
    long = pd.wide_to_long(table.reset_index(), ["t", "event"], "index", "member").reset_index()
    for again in (
        jb.Pairs.right_censored(table.t1, table.event1, table.t2, table.event2),
        jb.Pairs.intervals(*data.bounds),
        jb.read_pairs(table),
        jb.Pairs.from_long(long, "index", time="t"),
    ):
        assert again.risks == wrapper.risks
        assert_allclose(again.bounds, data.bounds)
    assert jb.read_pairs(table, risks="none").risks is None
    assert jb.Pairs.intervals(*data.bounds, check=False).risks is None
    if wrapper is c.Competing:
        with pytest.raises(jb.InputError, match="first event in a cluster"):
            jb.Pairs.from_clusters(long.drop(columns="member"), "index", "t")


def test_evident_risks_get_the_checks_of_their_constructor(colon):
    table = colon.data.to_frame()
    crossed = table.rename(columns={"t1": "t2", "t2": "t1", "event1": "event2", "event2": "event1"})
    with pytest.raises(jb.InputError, match="death must be side 2"):
        jb.read_pairs(crossed)
    assert_allclose(jb.read_pairs(crossed, t1="t2", t2="t1").bounds, colon.data.bounds)
    table.loc[0, "t1"] = 9.0
    with pytest.raises(jb.InputError, match="'t1' comes after death in row .* 0.*risks='none'"):
        jb.read_pairs(table)


@pytest.mark.parametrize("grid", [1e-9, 0.5, 1.0])
@pytest.mark.parametrize("n", [8, 600])
def test_common_censoring_ties_and_ordered_times_are_not_taken_for_risks(grid, n):
    random = np.random.default_rng(0)
    for _ in range(10):
        t = random.exponential(size=(2, n))
        ends = (1.0, random.uniform(0, 3, n), random.uniform(0, 3, (2, n)))
        for times, end in itertools.product((t, t.cumsum(0)), ends):
            seen, event = np.ceil(np.minimum(times, end) / grid), times <= end
            assert jb.Pairs.right_censored(seen[0], event[0], seen[1], event[1]).risks is None


def test_deaths_are_not_lost_to_the_way_that_side_1_is_written_down(colon):
    t1, d1, t2, d2 = colon.data.to_frame().iloc[:, :4].to_numpy().T
    for factor in (1 - 1e-15, 1 + 1e-15):
        data = jb.Pairs.semi_competing(t1 * factor, d1, t2, d2)
        assert nonparametric.aalen_johansen(data, 2)["events"].sum() == 38
    eve = np.where(d1 == 0, t1 - 1 / 365.25, t1)
    data = jb.Pairs.semi_competing(eve, d1, t2, d2)
    assert nonparametric.aalen_johansen(data, 2)["events"].sum() == 38
    with pytest.raises(jb.InputError, match="does not allow for semi-competing"):
        jb.estimators.two_stage(CLAYTON, data)
    assert jb.Pairs.right_censored(eve, d1, t2, d2).risks == "semi_competing"
    assert jb.Pairs.right_censored(t1, np.maximum(d1, d2), t2, d2).risks is None
    with pytest.raises(jb.InputError, match="progression-free survival"):
        jb.Pairs.semi_competing(t1, np.maximum(d1, d2), t2, d2)
    with pytest.raises(jb.InputError, match="these are competing risks"):
        jb.Pairs.semi_competing(t1, d1, t1, d2 * (1 - d1))


@pytest.mark.filterwarnings("ignore:Under competing risks")
@pytest.mark.parametrize(("law", "seed"), [("frank", 31), ("clayton", 14)])
def test_under_competing_risks_the_higher_of_two_maxima_is_found(law, seed):
    model = jb.model(law)
    truth = model.at_tau({"scale1": 2, "shape1": 1.5, "scale2": 1.5, "shape2": 1.5, "tau": 0.75})
    data = jb.simulate(seed, model, truth, 300, censoring=c.Competing(c.Uniform(fraction=0.2)))
    assert jb.fit(model, data).loglik > jb.fit(model, data, start=truth).loglik - 1e-6


def test_a_file_of_causes_is_read_and_its_errors_name_the_line(tmp_path):
    (path := tmp_path / "radios.csv").write_text("Hours;Mode\n1,5;1\n2;0\n3;2\n")
    data = jb.read_pairs(path, risks="competing", time="hours", cause="mode")
    assert_allclose(data.bounds, jb.Pairs.competing([1.5, 2, 3], [1, 0, 2]).bounds)
    path.write_text("time,cause,entry1\n1,1,0\n2,relapse,0\n")
    with pytest.raises(jb.InputError, match="'cause' is not 0, 1 or 2 in line 3"):
        jb.read_pairs(path, risks="competing")
    with pytest.raises(jb.InputError, match="'entry1' looks like entry times"):
        jb.read_pairs({"time": [1, 2], "cause": [1, 2], "entry1": [0, 1]}, risks="competing")
    path.write_text("ttp,event1,os,event2\n1,1,2,1\n4,1,3,1\n")
    with pytest.raises(jb.InputError, match=r"(?s)(?=.*line 3)(?=.*ttp).*after death"):
        jb.read_pairs(path, risks="semi_competing", t1="ttp", t2="os")


SCHEMES = [
    RIGHT,
    c.Uniform(fraction=0.3),
    c.Fixed(fraction=0.3),
    c.Staggered(fraction=0.3),
    c.TypeII(fraction=0.3),
]


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: scheme.name)
@pytest.mark.parametrize("wrapper", [c.SemiCompeting, c.Competing])
def test_a_scheme_hides_what_an_event_hides_and_meets_its_fraction(wrapper, scheme):
    t1, _, t2, _ = jb.simulate(4, CLAYTON, TRUTH, 20_000).bounds
    data = jb.simulate(4, CLAYTON, TRUTH, 20_000, censoring=wrapper(scheme))
    last = t2 if wrapper is c.SemiCompeting else np.minimum(t1, t2)
    end = data.lower2
    assert_rate(end < last, 0.3)
    assert np.all(end <= last) and data.risks == wrapper.risks
    assert np.array_equal(data.lower1, np.minimum(t1, end))
    assert np.array_equal([data.upper1 < np.inf, data.upper2 < np.inf], [t1 <= end, t2 <= end])


def test_predictions_equal_plain_integrals():
    fit = jb.fit(by_hand.MODEL, jb.simulate(0, by_hand.MODEL, RATES, 300, None, c.SemiCompeting()))
    best = np.array([*fit.params.values()])

    def incidence(p, k):
        return integrate.quad(lambda s: by_hand.term(p, s, s, k == 1, k == 2), 0, 0.8)[0]

    cases = [
        ("incidence", {"side": 1}, lambda p: incidence(p, 1)),
        ("incidence", {"side": 2}, lambda p: incidence(p, 2)),
        ("event_free_survival", {}, lambda p: by_hand.term(p, 0.8, 0.8)),
        (
            "survival_after_progression",
            {"progressed_at": 0.3},
            lambda p: by_hand.term(p, 0.3, 0.8, True) / by_hand.term(p, 0.3, 0.3, True),
        ),
    ]
    for name, where, plain in cases:
        row = fit.predict(name, t=0.8, **where).iloc[0]
        slope = np.array([plain(best + h) - plain(best - h) for h in 1e-5 * np.eye(3)]) / 2e-5
        assert row["estimate"] == pytest.approx(plain(best), rel=1e-7)
        assert row["stderr"] == pytest.approx(np.sqrt(slope @ fit.cov @ slope), rel=1e-5)
        assert row["lower"] < row["estimate"] < row["upper"]
    with pytest.raises(jb.InputError, match="counts from the start"):
        fit.predict("survival_after_progression", progressed_at=2.0, t=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=IDS)
def test_every_familys_incidence_is_the_share_of_its_draws(row):
    t = np.asarray(row.model.sample(0, row.truth, 20_000)).T
    times = np.append(np.quantile(np.minimum(t.min(axis=0), 99), [0.1, 0.6]), np.inf)
    for k in (0, 1):
        hits = (t[k] < t[1 - k])[:, None] & (t[k, :, None] <= times)
        assert_rate(hits, np.asarray(row.model.incidence(row.truth, k + 1, times)))


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS[:16], ids=IDS[:16])
def test_every_law_recovers_its_truth_under_semi_competing_risks(row):
    model, truth = row[:2]
    if model.law.name == "freund":
        model = jb.model("freund", "weibull", fixed={"theta1_prime": truth["theta1_prime"]})
    if model.law.name == "linear":
        model = jb.model("linear", "weibull")
    data = jb.simulate(0, model, truth, 1000, 40, c.SemiCompeting(c.Exponential(fraction=0.1)))
    fits = jb.fit_batch(model, data)
    assert fits.converged.mean() >= 0.95
    assert_rate(covered(fits.confint(parameters=model.free), truth)[fits.converged], 0.95)


@pytest.mark.slow
def test_the_intervals_of_predictions_cover_in_a_study(tmp_path):
    quantities = {
        "incidence": {"quantity": "incidence", "side": 1, "t": 1.0},
        "free": {"quantity": "event_free_survival", "t": 1.0},
        "after": {"quantity": "survival_after_progression", "progressed_at": 0.5, "t": 1.0},
    }
    scheme = c.SemiCompeting(RIGHT)
    jb.study(CLAYTON, TRUTH, 300, scheme, 1000, seed=1, quantities=quantities, out=tmp_path / "run")
    result = jb.load_study(tmp_path / "run")
    table = result.summary()
    assert len(table) == 8 and result.sample(0, 0).risks == "semi_competing"
    assert np.all(np.abs(table["coverage"] - 0.95) < 4 * np.sqrt(0.05 * 0.95 / 1000))


@pytest.mark.slow
def test_goodness_of_fit_tells_the_law_from_semi_competing_risks():
    def rejections(law):
        truth, scheme = WEIBULLS | {"tau": 0.6}, c.SemiCompeting(RIGHT)
        data = jb.simulate(1, jb.model(law, "weibull"), truth, 500, 8, scheme)
        fits = [jb.fit(CLAYTON, data.replicate(k)) for k in range(8)]
        return sum(fit.goodness_of_fit(39, k).pvalue <= 0.05 for k, fit in enumerate(fits))

    assert rejections("clayton") <= 2 and rejections("hougaard") >= 6


def test_a_fit_to_competing_risks_says_what_identifies_its_dependence(tmp_path):
    data = jb.simulate(0, CLAYTON, TRUTH, 400, censoring=c.Competing(RIGHT))
    with pytest.warns(jb.FitWarning, match=FORM):
        jb.fit(CLAYTON, data).save(tmp_path / "fit.json")
    again = jb.load_fit(tmp_path / "fit.json")
    assert again.data.risks == "competing"
    assert FORM in " ".join(str(again).split())
    assert FORM not in str(jb.fit(jb.model("independent", "weibull"), data))


def test_sensitivity_equals_single_fits_and_compiles_once(monkeypatch):
    data = jb.simulate(0, by_hand.MODEL, RATES, 77, censoring=c.Competing(RIGHT))
    monkeypatch.setenv("JAXBIV_RUN", "compile")
    with compilations() as names:
        result = jb.sensitivity(by_hand.MODEL, data, [0.6, 0.1, 0.3, 0.5])
    assert sum("solve" in name for name in names) == 1
    monkeypatch.undo()
    alone = jb.fit(jb.model("clayton", "exponential", fixed={"theta": 2.0}), data)
    assert result.fits[3].params == pytest.approx(alone.params)
    assert_allclose(result.summary().loc[0.5]["stderr"][:2], alone.summary()["stderr"][:2], 1e-5)
    assert [*result.predict("survival", side=1, t=1.0)["tau"]] == [0.6, 0.1, 0.3, 0.5]
    t, survival = plots.sensitivity(result, ax=plots.figure().subplots()).lines[2].get_data()
    assert_allclose(survival, np.exp(-alone.params["rate1"] * t), 1e-6)
    drawn = plots.sensitivity(result, "rate2", ax=plots.figure().subplots()).lines[0].get_xydata()
    assert_allclose(drawn, result.table.sort_values("tau")[["tau", "rate2"]])


def test_plots_set_the_fit_over_what_the_data_show(colon):
    def curves(plot):
        lines = plot(colon, ax=plots.figure().subplots()).lines
        return {own.get_label(): own.get_data() for own in lines if own.get_label()[0] != "_"}

    table, drawn = nonparametric.aalen_johansen(colon.data, 1), curves(plots.incidence)
    assert_allclose(drawn["Side 1, Aalen-Johansen"][1][1:-1], table["incidence"])
    t, fitted = drawn["Side 2, fitted"]
    assert_allclose(fitted, colon.model.incidence(colon.params, 2, t))
    drawn = curves(plots.survival)
    assert [name.split(",")[0] for name in drawn] == ["Event-free"] * 2 + ["Side 2"] * 2
    assert_allclose(drawn["Event-free, Kaplan-Meier"][1][1:-1], table["event_free"])
    fitted, seen = curves(plots.probability)["Side 1"]
    assert seen[-1] == table["incidence"].iloc[-1]
    last = colon.model.incidence(colon.params, 1, table["time"].iloc[-1])
    assert fitted[-1] == pytest.approx(float(last))


def test_a_death_long_after_the_last_visit_is_ambiguous():
    t1, d1, t2, d2 = np.array([[1, 0, 4, 1], [2, 1, 5, 1], [3, 0, 3, 1], [6, 0, 6, 0]], float).T
    with pytest.raises(jb.InputError, match="long before a death in row 0"):
        nonparametric.aalen_johansen(jb.Pairs.semi_competing(t1, d1, t2, d2), 2)
    at_death = jb.Pairs.semi_competing([4, 2, 3, 6], d1, t2, d2)
    at_visit = jb.Pairs.semi_competing(t1, d1, [1, 5, 3, 6], [0, 1, 1, 0])
    for data, incidence in ((at_death, 1 / 2), (at_visit, 1 / 3)):
        curve = nonparametric.aalen_johansen(data, 2)["incidence"]
        assert curve.iloc[-1] == pytest.approx(incidence)
