"""What each public method answers, as numbers that no view of the data may change."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxbiv as jb
from jaxbiv.plots.style import figure
from tests.sweeps.views import Case, table

ENDS = ["estimate", "stderr", "lower", "upper"]
#: The changes under which a seed's random numbers fall on other pairs or sides.
RESHUFFLING = {"order of rows", "weights as repeated rows", "swapped sides"}


class Answer(NamedTuple):
    function: Callable
    #: The public names that it puts to the changes.
    names: list[str]
    #: Four Monte Carlo errors of a difference of two answers, and the changes that need them.
    noise: float
    noisy_under: set[str] | None


ANSWERS = {}


def answers(*groups, noise=0.0, noisy_under=None):
    """Each group is a prefix and its members, such as "Fit: save predict", or plain names."""
    names = [
        f"{prefix}.{name}".lstrip(".")
        for prefix, _, members in (group.rpartition(":") for group in groups)
        for name in members.split()
    ]

    def listed(function):
        ANSWERS[function.__name__] = Answer(function, names, noise, noisy_under)
        return function

    return listed


def of_factor(names):
    return [name for name in names if "g[T." in name]


def tested(v, test):
    return [v.one(test.statistic), v.one(test.pvalue), np.ravel(test.df)[0]]


@answers(
    "fit fit_batch load_fit",
    "Fit: save message robust_cov",
    "BatchFit: loglik aic bic",
    "Estimates: params stderr cov status converged on_bound",
)
def estimates(v):
    fits, free = v.fits, list(v.fit.model.free)
    on_bound = [n for n, flags in fits.on_bound.items() if flags[1]] if v.batch else fits.on_bound
    assert v.one(fits.converged) and v.one(fits.status) == 0 and "passed" in v.fit.message
    return {
        "params": v.parameters(v.one(fits.params)),
        "stderr": v.parameters(v.one(fits.stderr)),
        "cov": v.covariance(v.one(fits.cov), free),
        "robust_cov": v.covariance(v.fit.robust_cov, free),
        "on_bound": len(on_bound),
        "loglik": v.one(fits.loglik) + v.jacobian,
        "penalties": [
            v.one(score + 2 * fits.loglik / v.mean_weight) for score in (fits.aic, fits.bic)
        ],
    }


@answers("Estimates: confint summary to_frame ratios")
def intervals(v):
    slope = v.comparable([n for n in v.fit.model.free if n.endswith("[x]")])
    ratios = v.one(v.fits.ratios()).loc[slope.index]
    return {
        "default": v.parameters(v.one(v.fits.to_frame())),
        "lower limit": v.parameters(v.one(v.fits.confint(0.9, side="lower"))[["lower"]]),
        "sandwich": v.parameters(v.one(v.fits.summary(method="sandwich"))),
        "ratios": np.log(ratios[["ratio", "lower", "upper"]]) * v.unit_of_x,
        "p-values": ratios["pvalue"],
    }


@answers("Fit: profile")
def profiles(v):
    curve = v.fit.profile("theta", [0.3, 2.0])["loglik"] - v.fit.loglik
    return {"limits": v.parameters(v.one(v.fits.confint(method="profile"))), "curve": curve}


@answers("BatchFit: wald_test lr_test score_test independence_test", "TestResult: to_frame")
def tests(v):
    fits, factor = v.fits, of_factor(v.fit.model.free)
    return {
        "wald": tested(v, fits.wald_test(factor)),
        "robust": tested(v, fits.wald_test(factor, robust=True)),
        "lr": tested(v, fits.lr_test(factor)),
        "score": tested(v, fits.score_test(factor)),
        "independence": tested(v, fits.independence_test()),
        "frame": v.fit.wald_test(factor).to_frame().select_dtypes("number"),
    }


def predicted(v, result, ends=ENDS):
    first, second = v.sides

    def at(quantity, power=0, **where):
        return result.predict(quantity, v.new, **where)[ends] / v.unit**power

    return {
        "survival": at("survival", side=first, t=np.array([0.5, 1.5]) * v.unit),
        "given": at("survival", side=second, t=0.9 * v.unit, failed_at=0.4 * v.unit),
        "hazard": at("hazard", -1, side=second, t=0.5 * v.unit),
        "quantile": at("quantile", 1, side=first, q=0.3),
        "warranty": at("warranty", **v.times(0.3, 0.6)),
        "tau": at("kendall_tau"),
    }


@answers("Fit: predict")
def predictions(v):
    return predicted(v, v.fit)


@answers("Fit: delta")
def integrals(v):
    def at(quantity, **where):
        return v.fit.predict(quantity, v.new.iloc[:1], **where)[ENDS].to_numpy()[0]

    first = at("prob_first")
    shapes = [f"shape{k}" for k in v.sides]
    return {
        "incidence": at("incidence", side=v.sides[0], t=0.8 * v.unit),
        "event-free": at("event_free_survival", t=0.8 * v.unit),
        "joint": at("joint_survival", **v.times(0.3, 0.6)),
        "first": [1 - first[0], first[1], 1 - first[3], 1 - first[2]] if v.swapped else first,
        "pearson": at("pearson"),
        "rho": at("spearman_rho"),
        "delta": v.fit.delta(lambda p: p[shapes[0]] / p[shapes[1]], scale="log"),
    }


@answers("Fit: residuals frailties")
def residuals(v):
    columns = [f"{name}{k}" for k in v.sides for name in ("residual", "event")]
    frail = v.of(law="gamma_frailty", options={"effect": "ph"}).fit
    return {
        "alone": v.by_pair(v.fit.residuals()[columns].astype(float)),
        "given": v.by_pair(v.fit.residuals(given_partner=True)[columns].astype(float)),
        "frailties": v.by_pair(frail.frailties()[["frailty", "sd", "events"]]),
    }


@answers("Fit: score_scan")
def scan(v):
    markers = np.random.default_rng(0).binomial(2, 0.3, (len(v.case.frame), 4)) * 1.0
    markers[:, 0] += np.log(v.case.frame["t1"])
    coded = (markers[v.rows["id"]] + v.origin) * v.unit_of_x
    found = v.fit.score_scan(coded)
    return {
        "test": [found["statistic"], np.log(found["pvalue"])],
        "estimate": found["estimate"] * v.unit_of_x,
    }


@answers(
    "Fit: bootstrap",
    "Bootstrap: failed params status stderr to_frame",
    # The log of a standard deviation of 200 values has an error of 1/20.
    noise=4 * np.sqrt(2) / 20,
    noisy_under=RESHUFFLING,
)
def bootstrap(v):
    found = {}
    for kind in ("pairs", "parametric"):
        refits = v.fit.bootstrap(200, kind)
        assert refits.failed == np.count_nonzero(refits.status) < 4
        limits = v.parameters(refits.to_frame(0.8))
        found[kind] = np.log([v.parameters(refits.stderr)["value"], limits.upper - limits.lower])
        found[f"{kind} theta"] = np.nanmedian(refits.params["theta"])
    return found


@answers("Fit: goodness_of_fit")
def goodness(v):
    return {"statistic": v.fit.goodness_of_fit(4).statistic}


@answers("maximize", "Solution: converged")
def pure_solver(v):
    found = jb.maximize(v.model, v.samples)
    assert v.one(found.converged)
    values = [{name: float(x) for name, x in v.one(part).items()} for part in found[:2]]
    return {"params": v.parameters(values[0]), "stderr": v.parameters(values[1])}


@answers("estimators: two_stage working_independence")
def in_stages(v):
    estimators = jb.estimators.two_stage, jb.estimators.working_independence
    return {f.__name__: v.parameters(v.one(f(v.model, v.samples).summary())) for f in estimators}


@answers("estimators: cox", "CoxFit: baseline predict wald_test")
def cox(v):
    model, found = jb.model("clayton", formula="x + g"), {}
    for ties in ("efron", "breslow"):
        fit = jb.estimators.cox(model, v.data, ties=ties)
        fits = jb.estimators.cox(model, v.samples, ties=ties) if v.batch else fit
        given = fit.predict("survival", v.new, side=v.sides[1], t=v.unit, failed_at=0.4 * v.unit)
        found |= {
            ties: v.parameters(v.one(fits.summary())),
            f"{ties} test": tested(v, fits.wald_test(of_factor(fit.model.free))),
            f"{ties} given": given[ENDS],
            f"{ties} joint": fit.predict("joint_survival", v.new, **v.times(0.3, 0.6))[ENDS],
        }
        steps = fit.baseline(v.sides[0])
        hazard = steps["cumulative_hazard"]
        found[f"{ties} baseline"] = [steps["time"] / v.unit, hazard / hazard.iloc[-1]]
    return found


COMPLETE = table(60, 3).assign(e1=True, e2=True, count=1)
ORDERED = COMPLETE.assign(t2=COMPLETE["t1"] + COMPLETE["t2"] * (COMPLETE["id"] % 3 > 0))


@answers("estimators: moments log_moments vasudevan han")
def closed_forms(v):
    """These refuse weights, and under `linear` side 1 is the one that fails first."""

    def estimated(estimator, view):
        return view.one(estimator(view.model, view.samples).params)

    def view(frame, law, margin, **changes):
        case = Case(frame, law, margin, {"formula": None}, "complete")
        return replace(v, case=case, saved=False, **changes)

    found = {}
    for estimator in (jb.estimators.moments, jb.estimators.log_moments):
        p = estimated(estimator, view(COMPLETE, "downton", "weibull"))
        found[estimator.__name__] = [p["rho"], *(p[f"scale{k}"] / v.unit for k in v.sides)]
    p = estimated(jb.estimators.vasudevan, view(COMPLETE, "freund", "exponential"))
    found["vasudevan"] = [p[f"theta{k}{s}"] * v.unit for k in v.sides for s in ("", "_prime")]
    p = estimated(jb.estimators.han, view(ORDERED, "linear", "exponential", swapped=False))
    return found | {"han": [p["lambda1"] * v.unit, p["lambda2"] * v.unit]}


@answers("compare forward_selection", "Selection: path to_frame")
def choices(v):
    ranking = jb.compare(v.data, ["independent", "clayton"], ["weibull"], formula="x + g")
    shared = jb.model("clayton", "weibull", shared=True)
    chosen = jb.forward_selection(shared, v.data, ["x", "g", "x:g"], alpha=0.9)
    return {
        "ranking": ranking["aic"] - 2 * v.jacobian,
        "path": chosen.path["pvalue"],
        "added": chosen.to_frame()["added"] * 1.0,
        "fit": chosen.fit.loglik + v.jacobian,
    }


@cache
def held(v):
    return jb.sensitivity(v.model, v.data, [0.1, 0.5])


@answers("sensitivity", "Sensitivity: converged_fits predict summary table to_frame")
def sensitivity(v):
    found, slope = held(v), f"b{v.sides[0]}[x]"
    summary = found.summary().reset_index()
    return {
        "fits": len(found.converged_fits),
        "loglik": [frame["loglik"] + v.jacobian for frame in (found.table, found.to_frame())],
        "slope": summary[summary["parameter"] == slope][ENDS] * v.unit_of_x,
        "survival": found.predict("survival", v.new, side=v.sides[0], t=v.unit)[ENDS],
    }


@answers(
    "nonparametric: kaplan_meier reverse_kaplan_meier turnbull aalen_johansen",
    "nonparametric: dabrowska kendall_tau",
    "Pairs: right_censored left_censored",
)
def nonparametric(v):
    estimators, side = jb.nonparametric, v.sides[0]
    left = v.of(constructor="left_censored").data
    curves = {
        "kaplan_meier": estimators.kaplan_meier(v.data, side),
        "reverse": estimators.reverse_kaplan_meier(left, side),
        "aalen_johansen": estimators.aalen_johansen(v.data, side),
    }
    curves = {
        name: curve.assign(time=curve["time"] / v.unit).dropna() for name, curve in curves.items()
    }
    return curves | {
        "turnbull": estimators.turnbull(v.data, side)["mass"],
        "dabrowska": estimators.dabrowska(v.data, **v.times([0.4], [0.9])),
        "kendall_tau": estimators.kendall_tau(v.data),
    }


@answers(
    "Model: loglik sf logsf cdf logcdf pdf logpdf warranty cross_ratio local_dependence",
    "Model: mean variance moment pearson kendall_tau spearman_rho prob_first prob_tie incidence",
    "Model: marginal conditional minimum maximum",
    "Univariate: sf logsf cdf logcdf pdf logpdf hazard reversed_hazard quantile",
    "Estimates: model data",
    "PairDistribution: log_prob",
)
def fitted_distribution(v):
    model, p, row, unit = v.fit.model, v.fit.params, v.new.iloc[:1], v.unit
    at, side = v.times(0.4, 0.9) | {"covariates": row}, v.sides[0]
    found = {name: getattr(model, name)(p, **at) for name in ("sf", "logsf", "cdf", "logcdf")}
    for name in ("warranty", "cross_ratio", "local_dependence"):
        found[name] = getattr(model, name)(p, **at)
    for name in ("pearson", "kendall_tau", "spearman_rho", "prob_tie"):
        found[name] = getattr(model, name)(p, row)
    first = model.prob_first(p, row)
    distribution = jb.bayes.PairDistribution(model, p, row)
    found |= {
        "pdf": model.pdf(p, **at) * unit**2,
        "logpdf": model.logpdf(p, **at) + 2 * np.log(unit),
        "loglik": np.sum(model.loglik(p, v.fit.data)) + v.jacobian,
        "log_prob": distribution.log_prob(np.r_[at["t1"], at["t2"]]) + 2 * np.log(unit),
        "mean": v.in_order(np.ravel(model.mean(p, row))) / unit,
        "variance": v.in_order(np.ravel(model.variance(p, row))) / unit**2,
        "moment": model.moment(p, *v.in_order([1, 2]), row) / unit**3,
        "prob_first": 1 - first if v.swapped else first,
        "incidence": model.incidence(p, side, unit, row),
    }
    curves = {
        "marginal": model.marginal(p, side, row),
        "conditional": model.conditional(p, side, row, failed_by=0.5 * unit),
        "minimum": model.minimum(p, row),
        "maximum": model.maximum(p, row),
    }
    for name, c in curves.items():
        found[name] = [f(unit) for f in (c.sf, c.logsf, c.cdf, c.logcdf)]
        found[name] += [f(unit) * unit for f in (c.pdf, c.hazard, c.reversed_hazard)]
        found[name] += [c.logpdf(unit) + np.log(unit), c.quantile(0.3) / unit]
    return found


@answers(
    "simulate",
    "Model: sample",
    "PairDistribution: sample",
    # The mean of 4,000 log times, whose standard deviation is below 1.
    noise=4 * np.sqrt(2 / 4000),
    noisy_under={"swapped sides"},
)
def draws(v):
    model, p, rows = v.fit.model, v.fit.params, v.new.iloc[[0] * 4000].reset_index(drop=True)
    simulated = jb.simulate(1, model, p, 4000, covariates=rows)
    samples = {
        "simulate": np.c_[simulated.lower1, simulated.lower2],
        "sample": model.sample(1, p, 4000, rows),
        "distribution": jb.bayes.PairDistribution(model, p, rows).sample(1),
    }
    return {name: v.in_order(np.log(t / v.unit).mean(axis=0)) for name, t in samples.items()}


@cache
def posterior(v):
    return jb.posterior(v.model, v.data, chains=2, draws=1000, warmup=300)


@answers(
    "posterior posterior_batch",
    "BatchPosterior: converged status draws estimate summary to_frame model data",
    "Posterior: predict predictive dic p_d mean_deviance waic loo to_arviz",
    "Criterion: deviance to_frame",
    # In posterior deviations: a 2.5% point of 1,000 effective draws has an error of 0.085.
    noise=4 * np.sqrt(2) * 0.085,
)
def bayes(v):
    post = posterior(v)
    posts = jb.posterior_batch(v.model, v.samples, chains=2, draws=1000) if v.batch else post
    assert v.one(posts.converged) and v.one(posts.status) == 0 and posts.data.n == v.data.n
    errors = v.parameters(v.fit.stderr)["value"]
    columns = ["mean", "median", "sd", "lower", "upper"]
    found = {
        "summary": v.parameters(v.one(posts.summary())[columns]).div(errors, axis=0),
        "frame": v.parameters(post.to_frame())["mean"] / errors,
        "estimate": v.parameters(v.one(posts.estimate("median")))["value"] / errors,
        "draws": v.one(posts.draws["theta"]).mean() / errors["theta"],
        "arviz": float(post.to_arviz(log_likelihood=False).posterior["theta"].mean())
        / errors["theta"],
    }
    deviances = [post.dic, post.mean_deviance, post.waic.deviance, post.loo.deviance]
    # Each has an error of about 0.3.
    found["deviances"] = (np.r_[deviances, post.p_d + 2 * v.jacobian] - 2 * v.jacobian) / 4
    spreads = predicted(v, v.fit, ["stderr"])
    for name, limits in predicted(v, post, ["estimate", "lower", "upper"]).items():
        found[name] = limits / spreads[name].to_numpy()
    new = post.predictive(0, 2, v.new)
    medians = np.median(new.reshape(-1, 2), axis=0)
    return found | {"predictive": np.log(v.in_order(medians) / v.unit)}


def drawn(plot, *arguments, **options):
    ax = figure().subplots()
    plot(*arguments, **options, ax=ax)
    lines = (line.get_xydata() for line in ax.lines)
    return [xy[~np.isnan(xy[:, 1])] for xy in lines if len(xy) > 2]


@answers("plots: survival hazard incidence probability profile sensitivity")
def plots(v):
    """The end of each curve, whichever side's comes first."""
    fit, row, plain = v.fit, v.new.iloc[:1], v.of(options={"formula": None}).fit
    curves = {
        "survival": drawn(jb.plots.survival, plain),
        "of a row": drawn(jb.plots.survival, fit, row),
        "hazard": [xy * v.unit for xy in drawn(jb.plots.hazard, fit, row)],
        "incidence": drawn(jb.plots.incidence, plain),
        "probability": drawn(jb.plots.probability, plain),
        "profile": [xy - fit.loglik * (xy < -99) for xy in drawn(jb.plots.profile, fit, "theta")],
        "sensitivity": drawn(jb.plots.sensitivity, held(v), covariates=row, side=v.sides[0]),
    }
    assert all(curves.values())
    return {name: sorted(xy[-1, 1] for xy in lines) for name, lines in curves.items()}


@answers("Pairs: intervals from_long from_clusters to_frame take replicate", "read_pairs")
def constructors(v):
    rows, data = v.rows, v.data
    members = [
        v.covariates(rows).assign(
            id=rows.index, member=side, time=rows[f"t{k}"] * v.unit, event=rows[f"e{k}"] * 1
        )
        for side, k in enumerate(v.sides, 1)
    ]
    long = pd.concat(members, ignore_index=True).assign(weights=np.tile(rows["count"], 2))
    long = long.sample(frac=1, random_state=1) if v.shuffled else long
    made = {
        "from_long": jb.Pairs.from_long(long, "id", "member", "time", "event"),
        "from_clusters": jb.Pairs.from_clusters(long, "id", "time", "event", member="member"),
        "read_pairs": jb.read_pairs(data.to_frame()),
        "take": data.take(np.arange(data.n)[::-1]),
    }
    return {name: jb.fit(v.model, pairs).loglik + v.jacobian for name, pairs in made.items()}


OF_DESIGNS = "It is a study's, which has no data of the user's. The test of studies is its sweep"
#: Public names that no change can be put to, by reason. A name that ends in a dot is a prefix.
LEFT_OUT = {
    "It states a family, and the methods that use it are in the sweep": (
        "model Law. Margin. Piecewise. Spline. Parameter. Time. Structure. Model.name Model.at_tau "
        "bayes.scaled_beta PairDistribution.support"
    ),
    "It takes nothing, or only a folder": "datasets. enable_cache Status.message",
    "It counts rows or steps, which these changes may alter": (
        "Pairs.n Pairs.shape Pairs.patterns BatchFit.iterations"
    ),
    "It describes the chains' random numbers": (
        "BatchPosterior.divergences BatchPosterior.ess BatchPosterior.ess_tail BatchPosterior.r_hat"
    ),
    "It only sets or draws what a method in the sweep gives": (
        "to_latex Tabulated.to_latex plots.trace plots.density plots.contours"
    ),
    "It only adds the sum of Model.loglik to a NumPyro model": "bayes.observe",
    "It is the posterior of each of the pairs bootstrap's samples": "Posterior.bootstrap_stderr",
    OF_DESIGNS: (
        "study load_study merge sample_size StoredStudy. StudyResult. SampleSize. plots.estimates "
        "plots.nested_loop plots.performance plots.zip_plot"
    ),
}
