"""Each refusal of an estimator, an interval or a check, followed by the cure that it names."""

import numpy as np
import pytest

import jaxbiv as jb
from jaxbiv import nonparametric
from jaxbiv.estimators import cox, two_stage

pytestmark = pytest.mark.slow

RANDOM, N = np.random.default_rng(0), 120
T = RANDOM.exponential(size=(2, N)) / RANDOM.gamma(3, 1 / 3, N)
X = {"x": np.arange(N) % 2, "far": 1e5 + np.log(T[0]) + RANDOM.normal(size=N)}
PLAIN = jb.Pairs.complete(*T, X | {"side": (np.zeros(N), np.ones(N))})
FRACTIONS = jb.Pairs.complete(*T, weights=np.full(N, 0.5))
ENTERED = jb.Pairs.complete(*(T + 0.5), entry1=np.full(N, 0.5))
STAGGERED = jb.Pairs.complete(*(T + 0.5), entry1=np.full(N, 0.5), entry2=np.full(N, 0.2))
VISITS = jb.Pairs.intervals(T[0], T[0] + 0.1, T[1], T[1] + 0.1)
LEFT = jb.Pairs.left_censored(T[0].clip(0.2), T[0] > 0.2, T[1], T[1] > 0)
GROUPED = jb.Pairs.complete(*T, X, cluster=np.arange(N) // 3)
TWINS = jb.Pairs.from_clusters(
    {"id": np.tile(np.arange(N), 2), "time": T.ravel(), "status": T.ravel() > 0}
)
TIED = jb.Pairs.complete(T[0], np.where(X["x"], T[0], T[1]))
GAP = jb.Pairs.complete(np.r_[0.1, T[0] + 1], np.r_[1, T[1]], entry1=np.r_[0.05, np.ones(N)])


def model(law="clayton", **options):
    return jb.model(law, "exponential", **options)


def fit(data, law="clayton", **options):
    return jb.fit(model(law, **options), data)


SIDES = model(formula="side", shared=True)
SCHEME = jb.censoring.Fixed(3.0)


def from_entry(data):
    entries = np.repeat([data.entry1, data.entry2], 2, axis=0)
    return jb.Pairs.intervals(*(np.array(data.bounds) - entries))


CASES = {
    "such as 'spline' or 'piecewise'": (
        lambda: cox(model(), VISITS),
        lambda: [jb.fit(jb.model("clayton", m), VISITS).loglik for m in ("spline", "piecewise")],
    ),
    "no order: use baseline='common'": (
        lambda: cox(model(), TWINS, "separate"),
        lambda: cox(model(), TWINS, "common").params["theta"],
    ),
    "To compare the sides, pass baseline='common'": (
        lambda: cox(SIDES, PLAIN),
        lambda: cox(SIDES, PLAIN, "common").params["b[side]"],
    ),
    r"write center\(x\)": (
        lambda: cox(model(formula="far"), PLAIN).baseline(),
        lambda: cox(model(formula="center(far)"), PLAIN).baseline(),
    ),
    "fit the joint model": (lambda: two_stage(model(), ENTERED), lambda: fit(ENTERED).loglik),
    "Remove cluster=": (
        lambda: fit(jb.Pairs.complete(*T, cluster=np.zeros(N, int))),
        lambda: fit(PLAIN).loglik,
    ),
    "give the data cluster=np.arange": (
        lambda: fit(FRACTIONS).confint(method="bootstrap"),
        lambda: fit(jb.Pairs.complete(*T, weights=FRACTIONS.weights, cluster=np.arange(N))).confint(
            method="bootstrap", replicates=50
        ),
    ),
    "leave out censoring=": (
        lambda: fit(ENTERED).bootstrap(5, "parametric", censoring=SCHEME),
        lambda: fit(ENTERED).bootstrap(5, "parametric").stderr["theta"],
    ),
    "or use the parametric bootstrap": (
        lambda: fit(PLAIN).bootstrap(5, censoring=SCHEME),
        lambda: fit(PLAIN).bootstrap(5, "parametric", censoring=SCHEME).stderr["theta"],
    ),
    "State the null as names or values": (
        lambda: fit(GROUPED, formula="x").lr_test(fit(GROUPED)),
        lambda: fit(GROUPED, formula="x").lr_test(["b1[x]", "b2[x]"]).pvalue,
    ),
    "Use given_partner=False, or fit.goodness_of_fit": (
        lambda: fit(TIED, "marshall_olkin").residuals(True),
        lambda: fit(TIED, "marshall_olkin").goodness_of_fit(5).pvalue,
    ),
    "Fit gamma_frailty": (
        lambda: fit(PLAIN).frailties(),
        lambda: fit(PLAIN, "gamma_frailty").frailties(),
    ),
    "use scale='natural'": (
        lambda: fit(PLAIN).delta(lambda p: -p["theta"], scale="log"),
        lambda: fit(PLAIN).delta(lambda p: -p["theta"], scale="natural"),
    ),
    "for left censoring use reverse_kaplan_meier": (
        lambda: nonparametric.kaplan_meier(LEFT, 1),
        lambda: nonparametric.reverse_kaplan_meier(LEFT, 1)["cdf"],
    ),
    "any other censoring use turnbull": (
        lambda: nonparametric.reverse_kaplan_meier(VISITS, 1),
        lambda: nonparametric.turnbull(VISITS, 1),
    ),
    "jb.nonparametric.turnbull": (
        lambda: nonparametric.kaplan_meier(TWINS, 1),
        lambda: nonparametric.turnbull(TWINS, 1),
    ),
    "raise max_iterations": (
        lambda: nonparametric.turnbull(VISITS, 1, 1),
        lambda: nonparametric.turnbull(VISITS, 1, 1000),
    ),
    "Remove the pairs that left before it": (
        lambda: nonparametric.kaplan_meier(GAP, 1),
        lambda: nonparametric.kaplan_meier(GAP.take(np.arange(1, N + 1)), 1)["survival"],
    ),
    "count both times from that date": (
        lambda: nonparametric.aalen_johansen(STAGGERED, 1),
        lambda: nonparametric.aalen_johansen(from_entry(STAGGERED), 1)["incidence"],
    ),
}


@pytest.mark.parametrize("cure", CASES)
def test_the_cure_that_a_refusal_names_works(cure):
    refused, cured = CASES[cure]
    with pytest.raises(jb.InputError, match=cure):
        refused()
    assert np.isfinite(np.asarray(cured(), float)).all()
