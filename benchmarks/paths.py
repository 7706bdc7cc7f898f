"""Every kind of censoring, and every family's sampler, against the commonest fit."""

from functools import partial

import jaxbiv as jb
from benchmarks.solver import WEIBULLS
from benchmarks.timing import at_most, compiling, race
from tests.families import ROWS

RIGHT, LEFT = jb.censoring.Exponential(fraction=0.3), jb.censoring.LeftUniform(fraction=0.3)
REPLICATES = 2048
PATHS = {
    "clayton, left-censored": ("clayton", LEFT, 3),
    **{f"clayton{turn}, right-censored": (f"clayton{turn}", RIGHT, 3) for turn in (90, 180, 270)},
    "clayton, interval-censored": ("clayton", jb.censoring.Periodic(fraction=0.3), 5),
    "gaussian, right-censored": ("gaussian", RIGHT, 8),
    "gaussian, left-censored": ("gaussian", LEFT, 8),
}


def _fitting(law, scheme):
    model = jb.model(law, "weibull")
    data = jb.simulate(1, model, WEIBULLS | {"tau": 0.5 * model.sign}, 200, REPLICATES, scheme)
    return partial(jb.fit_batch, model, data)


def paths(rounds):
    """Processor time of a warm batch, over that of fitting right-censored Clayton-Weibull"""
    fits = {name: _fitting(law, scheme) for name, (law, scheme, _) in PATHS.items()}
    draws = {
        row.model.name: partial(jb.simulate, 1, *row[:2], 200, REPLICATES, row.censoring)
        for row in ROWS
    }
    with compiling():
        times = race({"base": _fitting("clayton", RIGHT), **fits, **draws}, rounds)
    ratios = {name: own.cpu / times["base"].cpu for name, own in times.items()}
    for name, (*_, target) in PATHS.items():
        if not times[name].result.converged.all():
            raise SystemExit(f"{name}: some fits failed.")
        note = f" ({1e3 * times[name].cpu / REPLICATES:.2f} ms a fit)"
        yield at_most(f"Fitting {name}", ratios[name], target, note)
    slowest = max(draws, key=ratios.get)
    yield at_most(
        "Drawing: the slowest of every law and margin", ratios[slowest], 2, f" ({slowest})"
    )
