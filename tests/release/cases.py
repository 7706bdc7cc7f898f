"""The calls behind the fits, the study and the seeded samples in tests/formats/release-*.

Each has a recorded result, so none may change. The fits and the study are those of release 0.1.
"""

import io
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxbiv as jb
from jaxbiv import censoring as c
from tests.release.support import FORMATS, output

FOLDER = FORMATS / "release-0.1"

# Saved fits


def eyes(**options):
    """The retinopathy data, with made-up covariates of the types that they lack."""
    table = jb.datasets.diabetic().to_frame()
    i = np.arange(len(table))
    stages = ["low", "mid", "high"]
    covariates = {name: table[name] for name in ("age", "adult", "laser")} | {
        "risk": (table["risk1"], table["risk2"]),
        "eye": (table["eye1"], table["eye2"]),
        "stage": pd.Categorical(np.take(stages, i % 3), stages),
        "centre": np.take([30, 4, 100], i // 5 % 3),
        "smoker": i % 4 == 0,
        "dose": 1 + i * 37 % 101 / 20,
    }
    times = (table[name] for name in ("t1", "event1", "t2", "event2"))
    return jb.Pairs.right_censored(*times, covariates=covariates, **options)


def late_eyes():
    data = eyes()
    i = np.arange(data.n)
    entry1 = np.minimum(i % 3 / 4, data.lower1 / 2)
    entry2 = np.minimum(i % 2 / 4, data.lower2 / 2)
    return eyes(entry1=entry1, entry2=entry2, weights=1.0 + i % 3)


def inspected_eyes():
    """Failures known only to the year, but for every fourth pair's."""
    data, bounds = eyes(), []
    for t, upper in ((data.lower1, data.upper1), (data.lower2, data.upper2)):
        rounded = (t == upper) & (np.arange(data.n) % 4 > 0)
        year = np.floor(t)
        start = np.where(year == 0, -np.inf, year) if bounds else year
        bounds += [np.where(rounded, start, t), np.where(rounded, year + 1, upper)]
    return jb.Pairs.intervals(*bounds)


class Saved(NamedTuple):
    model: Callable
    data: Callable
    #: Where to predict.
    covariates: dict | None = None


FITS = {
    "factors": Saved(
        partial(
            jb.model,
            "clayton",
            "weibull",
            formula="laser + stage + C(centre) + smoker + eye + risk + risk:laser",
        ),
        eyes,
        {
            "laser": ["xenon", "argon", "xenon"],
            "stage": ["high", "mid", "high"],
            "centre": [100, 30, 4],
            "smoker": [True, False, False],
            "eye": (["left", "right", "left"], ["right", "left", "right"]),
            "risk": ([7, 9.5, 11], [10, 8, 12]),
        },
    ),
    "transforms": Saved(
        partial(
            jb.model,
            "frank",
            ("lognormal", "loglogistic"),
            formula=(
                "center(age) + scale(risk) + poly(dose, 2)",
                "bs(age, df=4) + cr(dose, df=3, constraints='center')",
            ),
        ),
        eyes,
        {"age": [8.5, 21, 44], "risk": ([7, 9.5, 11], [10, 8, 12]), "dose": [1.33, 5.5, 3.0]},
    ),
    "spline": Saved(
        lambda: jb.model("hougaard", jb.margins.Spline(df=2), formula="adult", effect="po"),
        eyes,
        {"adult": [1, 0]},
    ),
    "constraints": Saved(
        partial(
            jb.model,
            "clayton",
            "weibull_ph",
            formula="adult + dose",
            effect="ph",
            dependence_formula="adult",
            fixed={"shape2": 0.8, "b2[adult]": -0.5},
            equal=[("b1[dose]", "b2[dose]")],
        ),
        late_eyes,
        {"adult": [1, 0], "dose": [2.25, 7.0]},
    ),
    "one-clock": Saved(
        partial(jb.model, "marshall_olkin", "weibull", formula="adult", shared=True),
        eyes,
        {"adult": [1, 0]},
    ),
    "on-bound": Saved(partial(jb.model, "marshall_olkin", "weibull"), jb.datasets.dmba),
    "intervals": Saved(
        partial(
            jb.model, "plackett180", "weibull", fixed={"scale2": 15}, equal=[("shape1", "shape2")]
        ),
        inspected_eyes,
    ),
    "failed": Saved(
        partial(jb.model, "freund", "exponential", ties="average"),
        lambda: jb.Pairs.right_censored([1, 2, 3, 4], [1, 1, 0, 1], [2, 2, 3, 5], [0, 0, 0, 0]),
    ),
}
CONVERGED = [name for name in FITS if name != "failed"]
INTERIOR = [name for name in CONVERGED if name != "on-bound"]


def fit_path(name):
    return FOLDER / f"fit-{name}.json"


def estimates(fit):
    names = ("params", "stderr", "loglik", "aic", "bic", "converged", "on_bound")
    return {name: getattr(fit, name) for name in names} | {
        "name": fit.model.name,
        "parameters": list(fit.model.parameters),
        "free": list(fit.model.free),
        "status": int(fit.status),
        "wald": fit.confint(method="wald").to_dict(),
    }


def predictions(name, fit):
    at, t = FITS[name].covariates, [1.0, 4.0]
    return {
        "survival1": fit.predict("survival", at, side=1, t=t),
        "survival2": fit.predict("survival", at, side=2, t=t),
        "joint_survival": fit.predict("joint_survival", at, t1=t, t2=t[::-1]),
        # This one is worked out from the data in the file.
        "robust_stderr": np.sqrt(np.diag(fit.robust_cov)),
    }


# The stored study

STUDY, STUDY_FILE = FOLDER / "study", FOLDER / "study.toml"
EXTENSION = {"n": [40, 48, 44], "replicates": 10}


def study(out, n=(40, 48), replicates=8):
    """The call that says what study.toml does."""
    at = {"t1": 0.5, "t2": 0.25, "covariates": {"x": 1.0}}
    return jb.study(
        jb.model("frank", "exponential", formula="x"),
        {"rate1": 1.0, "rate2": 2.0, "theta": 3.0, "b1[x]": 0.5, "b2[x]": 0.0},
        list(n),
        c.Exponential(rate=0.3),
        replicates,
        seed=11,
        out=out,
        covariates={"x": "normal(0, 1)"},
        estimators={"joint": "mle", "apart": "working_independence"},
        intervals=["wald", "profile"],
        level=0.9,
        quantities={"tau": "kendall_tau", "both_alive": {"quantity": "joint_survival", **at}},
        tests={"dependence": "independence", "effect": {"test": "wald", "null": ["b1[x]"]}},
        block_size=4,
    )


def tables(result):
    found = {name: getattr(result, name)() for name in ("summary", "tests", "failures", "cells")}
    rows = result.replicates(1).query("replicate in (0, 7)")
    return found | {"replicates": rows.sort_values("replicate", kind="stable")}


def added(result):
    """Some of the estimates that `EXTENSION` adds: in an old cell, and in the new one."""
    table = result.replicates().query("cell > 0 and replicate == 9 and estimator == 'joint'")
    return table[["n", "parameter", "estimate", "stderr", "lower_profile", "upper_profile"]]


# Seeded samples

ROWS = 6
RATES = {"rate1": 1.0, "rate2": 2.0}
WEIBULLS = {"scale1": 2.0, "shape1": 0.9, "scale2": 1.5, "shape2": 1.8}
PERES = {"rate1": 0.4, "shape1": 0.6, "accel1": 0.2, "rate2": 0.6, "shape2": 0.5, "accel2": 0.1}
LOADS = {"theta1": 1.0, "theta2": 0.6, "theta1_prime": 2.2, "theta2_prime": 1.1}
SPLINE = jb.margins.Spline(knots=(0.1, 1.0, 4.0))

#: Law, margin, truth and options, for every released family. The place of a row is its seed.
FAMILIES = [
    ("independent", ("exponential", "rayleigh"), RATES, {}),
    ("fgm", "modified_weibull", PERES | {"phi": 0.3}, {}),
    ("clayton", "weibull", WEIBULLS | {"theta": 2.0}, {}),
    ("clayton270", "weibull", WEIBULLS | {"tau": -0.4}, {}),
    ("hougaard", ("weibull3", "weibull"), WEIBULLS | {"loc1": 1.0, "alpha": 0.5}, {}),
    (
        "gumbel",
        ("weibull_sev", "gompertz"),
        {"mu1": 1.0, "sigma1": 0.7, "rate2": 0.3, "shape2": 0.8, "theta": 1.6},
        {},
    ),
    ("downton", "weibull_ph", RATES | {"shape1": 0.9, "shape2": 1.6, "rho": 0.6}, {}),
    (
        "frank",
        ("lognormal", "exponential"),
        {"mu1": 0.4, "sigma1": 0.8, "rate2": 2.0, "theta": -4.0},
        {},
    ),
    ("joe", "loglogistic", WEIBULLS | {"theta": 2.0}, {}),
    (
        "amh",
        (SPLINE, "exponential"),
        {"gamma01": -2.5, "gamma11": 3.0, "gamma21": -1.0, "rate2": 1.0, "theta": 0.4},
        {},
    ),
    ("plackett90", "exponential", RATES | {"theta": 6.0}, {}),
    ("bb1180", "exponential", RATES | {"theta": 0.8, "delta": 1.6}, {}),
    ("gaussian", "exponential", RATES | {"rho": 0.6}, {}),
    (
        "marshall_olkin",
        "weibull",
        {"lambda1": 0.5, "lambda2": 0.3, "lambda3": 0.25, "shape": 1.4},
        {},
    ),
    ("linear", "weibull", {"lambda1": 1.0, "lambda2": 0.8, "shape": 1.5}, {"ratio": 0.7}),
    ("freund", "weibull", LOADS | {"shape": 1.3}, {}),
    ("dprh", "inverse_weibull", LOADS | {"shape": 1.3}, {}),
    ("dprh", "inverse_exponential", LOADS, {}),
    ("dprh", "burr3", LOADS | {"shape": 2.5}, {}),
    ("dprh", "exponentiated_gumbel", LOADS | {"rate": 0.8}, {}),
    ("dprh", "generalized_exponential", LOADS | {"rate": 0.8}, {}),
    ("dprh", "generalized_rayleigh", LOADS | {"rate": 0.8}, {}),
    ("dprh", "generalized_inverse_rayleigh", LOADS | {"loc": 0.0, "rate": 1.5, "shape": 2.0}, {}),
    ("student", "lomax", WEIBULLS | {"rho": 0.5}, {"df": 3}),
    (
        "gamma_frailty",
        (jb.margins.Piecewise(cuts=(0.4, 1.2)), "exponential"),
        {"rate01": 0.6, "rate11": 1.5, "rate21": 0.8, "rate2": 2.0, "theta": 0.8},
        {},
    ),
    ("inverse_gaussian_frailty", "gamma", RATES | {"shape1": 2.5, "shape2": 0.6, "theta": 0.8}, {}),
    (
        "stable_frailty",
        ("generalized_gamma", "exponential"),
        {"mu1": 0.5, "sigma1": 0.6, "q1": 0.6, "rate2": 2.0, "alpha": 0.7},
        {},
    ),
]
SCHEMES = {
    "exponential": c.Exponential(rate=(0.7, 1.5)),
    "exponential-fraction": c.Exponential(fraction=0.4),
    "exponential-common": c.Exponential(fraction=0.4, common=True),
    "uniform": c.Uniform(limit=1.5),
    "uniform-fraction": c.Uniform(fraction=(0.3, 0.6)),
    "fixed": c.Fixed(time=(1.0, 0.4)),
    "fixed-fraction": c.Fixed(fraction=0.4),
    "staggered": c.Staggered(end=1.0, accrual_share=0.8),
    "staggered-fraction": c.Staggered(fraction=0.4),
    "left_uniform": c.LeftUniform(limit=1.0),
    "left_uniform-fraction": c.LeftUniform(fraction=0.4),
    "detection_limit": c.DetectionLimit(limit=0.4),
    "detection_limit-fraction": c.DetectionLimit(fraction=0.4),
    "periodic": c.Periodic(spacing=0.25, visits=4),
    "periodic-fraction": c.Periodic(fraction=0.2),
    "type_ii": c.TypeII(events=(3, 5)),
    "type_ii-fraction": c.TypeII(fraction=0.5),
    "semi_competing": c.SemiCompeting(c.Uniform(limit=1.5)),
    "semi_competing-fraction": c.SemiCompeting(c.Exponential(fraction=0.3)),
    "competing": c.Competing(c.Fixed(time=0.5)),
    "competing-fraction": c.Competing(c.Uniform(fraction=0.3)),
}
FGM, FGM_TRUTH = jb.model("fgm", "exponential"), RATES | {"phi": 0.5}
DESIGN = {"x": np.linspace(-1, 1, ROWS), "arm": ["b", "a", "c"] * (ROWS // 3)}
SLOPES = {"b1[x]": 0.5, "b2[x]": -0.3}


def bounds(data):
    return {name: getattr(data, name) for name in ("lower1", "upper1", "lower2", "upper2")}


def with_x(data):
    """The first rows of a sample, with its covariate."""
    head = data.take(np.arange(ROWS))
    return bounds(head) | {"x": head.to_frame()["x"]}


def of_family(seed, law, margin, truth, options):
    return bounds(jb.simulate(seed, jb.model(law, margin, **options), truth, ROWS))


def of_scheme(seed, scheme):
    return bounds(jb.simulate(seed, FGM, FGM_TRUTH, ROWS, censoring=scheme))


def of_cure(margin, truth, scheme, cure=None):
    model = jb.model("frank", margin, cure=cure)
    return bounds(jb.simulate(6, model, RATES | truth | {"theta": 4.0}, 2 * ROWS, censoring=scheme))


def of_regression(slopes, covariates, replicates=None, **options):
    model = jb.model("clayton", "weibull", **options)
    truth = WEIBULLS | {"theta": 2.0} | slopes
    return with_x(jb.simulate(5, model, truth, ROWS, replicates, c.Uniform(limit=5.0), covariates))


def sampler(key, n):
    return {"x": jax.random.normal(key, (n,))}


def of_study(model, truth, censoring, covariates=None):
    def first_time(data):
        return {"first": data.lower1[0]}

    result = jb.study(
        model, truth, [ROWS, 9], censoring, 3, seed=7, covariates=covariates, estimators=first_time
    )
    view = bounds if covariates is None else with_x
    return [view(result.sample(*place)) for place in ((0, 0), (1, 2))]


def of_bootstrap(weights=None, **options):
    data = eyes(weights=weights)
    return jb.fit(jb.model("independent", "exponential"), data).bootstrap(4, **options).params


def of_bootstrap_by_side():
    """The sides are censored apart, where the eyes share a censoring time."""
    data = jb.simulate(2, FGM, FGM_TRUTH, 197, censoring=SCHEMES["exponential"])
    return jb.fit(jb.model("independent", "exponential"), data).bootstrap(4, "parametric").params


def of_bootstrap_by_cluster():
    data = eyes(cluster=np.arange(197) // 3)
    return jb.fit(jb.model("independent", "exponential"), data).bootstrap(4, seed=3).params


def of_command(line):
    text = output("simulate", "--n", ROWS, *line.split())
    table = pd.read_csv(io.StringIO(text))
    return {"columns": list(table), "table": table}


def _label(law, margin):
    names = margin if isinstance(margin, tuple) else [margin]
    return "-".join([law, *(getattr(name, "name", name) for name in names)])


_FGM_LINE = "--dependence fgm --margin exponential --truth rate1=1,rate2=2,phi=0.5"
_FGM_X = jb.model("fgm", "exponential", formula="x")

SAMPLES = {
    "seed/0": partial(of_scheme, 0, None),
    "seed/large": partial(of_scheme, 2**40 + 1, None),
    "seed/key": lambda: of_scheme(jax.random.key(3), None),
    "seed/batch": lambda: bounds(jb.simulate(1, FGM, FGM_TRUTH, 3, 3, SCHEMES["exponential"])),
    **{f"family/{_label(*row[:2])}": partial(of_family, i, *row) for i, row in enumerate(FAMILIES)},
    **{f"scheme/{name}": partial(of_scheme, 4, scheme) for name, scheme in SCHEMES.items()},
    "covariates/fixed": partial(
        of_regression,
        {"b[x]": 0.5, "b[arm[T.b]]": -1.0, "b[arm[T.c]]": 0.7},
        DESIGN,
        formula="x + arm",
        shared=True,
    ),
    "covariates/sampled": partial(of_regression, SLOPES, sampler, 2, formula="x", effect="ph"),
    "covariates/dependence": partial(
        of_regression, SLOPES | {"dep[x]": 1.2}, DESIGN, formula="x", effect="po",
        dependence_formula="x",
    ),
    "family/frank-defective_gompertz": partial(
        of_cure, "defective_gompertz", {"shape1": -0.7, "shape2": 0.2}, c.Uniform(limit=12.0)
    ),
    "cure/mixture-promotion": partial(
        of_cure, "exponential", {"cure1": 0.3, "cure2": 0.2}, c.Uniform(fraction=0.5),
        ("mixture", "promotion"),
    ),
    "covariates/described": partial(
        of_regression, SLOPES | {"b1[z]": 1.0, "b2[z]": 0.4},
        {"x": "normal(1, 2)", "z": "bernoulli(0.4)"}, 2, formula="x + z",
    ),
    "covariates/fraction": lambda: with_x(
        jb.simulate(5, _FGM_X, FGM_TRUTH | SLOPES, ROWS, None, c.Uniform(fraction=0.4), DESIGN)
    ),
    "study/covariates-and-fraction": partial(
        of_study, _FGM_X, FGM_TRUTH | SLOPES, c.Exponential(fraction=0.4), {"x": "normal(0, 1)"}
    ),
    "study/semi-competing": partial(of_study, FGM, FGM_TRUTH, SCHEMES["semi_competing"]),
    "model/plain": lambda: FGM.sample(8, FGM_TRUTH, ROWS),
    "model/covariates": lambda: _FGM_X.sample(jax.random.key(9), FGM_TRUTH | SLOPES, ROWS, DESIGN),
    "study/plain": partial(of_study, FGM, FGM_TRUTH, c.Exponential(fraction=0.3)),
    "study/fixed-and-tau": partial(
        of_study,
        jb.model("fgm", "exponential", fixed={"rate1": 1.0}),
        {"rate2": 2, "tau": 0.1},
        None,
    ),
    "study/covariates": partial(
        of_study, _FGM_X, FGM_TRUTH | SLOPES, c.Fixed(time=1.0), {"x": "uniform(-1, 2)"}
    ),
    "study/sampler": partial(of_study, _FGM_X, FGM_TRUTH | SLOPES, c.Fixed(time=1.0), sampler),
    "command/defaults": partial(
        of_command, "--truth scale1=2,shape1=0.9,scale2=1.5,shape2=1.8 --truth theta=2"
    ),
    "command/censored": partial(of_command, f"{_FGM_LINE} --fraction 0.3 --seed 4 --replicates 2"),
    "command/periodic": partial(of_command, f"{_FGM_LINE} --censoring periodic --fraction 0.2"),
    "command/ratio": partial(
        of_command,
        "--dependence linear --ratio 0.7 --truth lambda1=1,lambda2=0.8,shape=1.5 --censoring none",
    ),
}  # fmt: skip

#: A bootstrap shows its samples only through their estimates.
BOOTSTRAPS = {
    "pairs": of_bootstrap,
    "pairs-seed": partial(of_bootstrap, seed=3),
    "pairs-weights": partial(of_bootstrap, 1.0 + np.arange(197) % 3, seed=3),
    "pairs-clusters": of_bootstrap_by_cluster,
    "parametric": partial(of_bootstrap, kind="parametric", seed=3),
    "parametric-by-side": of_bootstrap_by_side,
    "parametric-scheme": partial(of_bootstrap, kind="parametric", censoring=c.Fixed(time=5.0)),
}
