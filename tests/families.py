"""The table of models that the shared tests run. Every law and every margin is in some row."""

from typing import NamedTuple

import jaxbiv as jb
from jaxbiv import censoring as c

WEIBULLS = {"scale1": 2.0, "shape1": 0.9, "scale2": 1.5, "shape2": 1.8}
PH = {"rate1": 0.5, "shape1": 0.9, "rate2": 1.2, "shape2": 1.6}
PERES = {"rate1": 0.4, "shape1": 0.6, "accel1": 0.2, "rate2": 0.6, "shape2": 0.5, "accel2": 0.1}
LOADS = {"theta1": 1.0, "theta2": 0.6, "theta1_prime": 2.2, "theta2_prime": 1.1}
RIGHT, LEFT = c.Exponential(fraction=0.25), c.LeftUniform(fraction=0.2)


class Row(NamedTuple):
    model: jb.Model
    truth: dict
    censoring: object = RIGHT
    #: False where the family has no scale parameter, so that the unit of time matters.
    scalable: bool = True


def row(law, margin, truth, *rest, **options):
    return Row(jb.model(law, margin, **options), truth, *rest)


ROWS = [
    row(
        "independent",
        ("exponential", "rayleigh"),
        {"rate1": 0.7, "rate2": 0.3},
        c.Periodic(fraction=0.1),
    ),
    row("fgm", "modified_weibull", PERES | {"phi": 0.3}),
    row("clayton", "weibull", WEIBULLS | {"theta": 2.0}),
    row("hougaard", ("weibull3", "weibull"), WEIBULLS | {"loc1": 1.0, "shape1": 2.6, "alpha": 0.5}),
    row(
        "gumbel",
        ("weibull_sev", "gompertz"),
        {"mu1": 1.0, "sigma1": 0.7, "rate2": 0.3, "shape2": 0.8, "theta": 1.6},
    ),
    row("downton", "weibull_ph", PH | {"rho": 0.6}),
    row(
        "frank",
        ("lognormal", "exponential"),
        {"mu1": 0.4, "sigma1": 0.8, "rate2": 2.0, "theta": -4.0},
    ),
    row(
        "joe",
        ("loglogistic", "exponential"),
        {"scale1": 2.0, "shape1": 3.0, "rate2": 1.0, "theta": 2.0},
    ),
    row(
        "amh",
        (jb.margins.Spline(knots=(0.1, 1.0, 4.0)), "exponential"),
        {"gamma01": -2.5, "gamma11": 3.0, "gamma21": -1.0, "rate2": 1.0, "theta": 0.4},
    ),
    row(
        "plackett90",
        "exponential",
        {"rate1": 1.0, "rate2": 2.0, "theta": 6.0},
        c.Uniform(fraction=0.2),
    ),
    row("bb1180", "exponential", {"rate1": 1.0, "rate2": 2.0, "theta": 0.8, "delta": 1.6}, LEFT),
    row("gaussian", "exponential", {"rate1": 1.0, "rate2": 2.0, "rho": 0.6}),
    row(
        "marshall_olkin",
        "weibull",
        {"lambda1": 0.5, "lambda2": 0.3, "lambda3": 0.25, "shape": 1.4},
        c.Staggered(fraction=0.25),
    ),
    row("linear", "weibull", {"lambda1": 1.0, "lambda2": 0.8, "shape": 1.5}, ratio=0.7),
    row("freund", "weibull", LOADS | {"shape": 1.3}),
    row("dprh", "inverse_weibull", LOADS | {"shape": 1.3}, LEFT),
    row("dprh", "inverse_exponential", LOADS, c.DetectionLimit(fraction=0.2)),
    row("dprh", "burr3", LOADS | {"shape": 2.5}, LEFT, False),
    row("dprh", "exponentiated_gumbel", LOADS | {"rate": 0.8}, c.DetectionLimit(limit=0.01)),
    row("dprh", "generalized_exponential", LOADS | {"rate": 0.8}, LEFT),
    row("dprh", "generalized_rayleigh", LOADS | {"rate": 0.8}, LEFT),
    row(
        "dprh",
        "generalized_inverse_rayleigh",
        LOADS | {"loc": 0.0, "rate": 1.5, "shape": 2.0},
        LEFT,
        False,
        fixed={"loc": 0.0, "theta1": 1.0},
    ),
    row(
        "frank",
        ("defective_gompertz", "exponential"),
        {"rate1": 1.0, "shape1": -0.7, "rate2": 2.0, "cure2": 0.3, "theta": 4.0},
        c.Uniform(limit=12.0),
        cure=(None, "promotion"),
    ),
    row(
        "clayton",
        "exponential",
        {"rate1": 1.5, "cure1": 0.3, "rate2": 0.5, "theta": 2.0},
        c.SemiCompeting(c.Uniform(fraction=0.15)),
        cure=("mixture", None),
    ),
    row(
        "student",
        ("lomax", "exponential"),
        {"scale1": 2.0, "shape1": 1.2, "rate2": 2.0, "rho": 0.5},
        c.Uniform(fraction=0.1),
        df=3,
    ),
    row(
        "gamma_frailty",
        (jb.margins.Piecewise(cuts=(0.4, 1.2)), "exponential"),
        {"rate01": 0.6, "rate11": 1.5, "rate21": 0.8, "rate2": 2.0, "theta": 0.8},
    ),
    row(
        "inverse_gaussian_frailty",
        ("gamma", "exponential"),
        {"rate1": 1.5, "shape1": 2.5, "rate2": 2.0, "theta": 0.8},
    ),
    row(
        "stable_frailty",
        ("generalized_gamma", "exponential"),
        {"mu1": 0.5, "sigma1": 0.6, "q1": 0.6, "rate2": 2.0, "alpha": 0.7},
    ),
]
IDS = [each.model.name.replace(" ", "") for each in ROWS]
