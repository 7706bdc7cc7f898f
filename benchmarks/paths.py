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
    "clayton, semi-competing risks": ("clayton", jb.censoring.SemiCompeting(RIGHT), 1.2),
    "clayton, interval-censored": ("clayton", jb.censoring.Periodic(fraction=0.3), 5),
    "gaussian, right-censored": ("gaussian", RIGHT, 8),
    "gaussian, left-censored": ("gaussian", LEFT, 8),
}

# Follow-up lasts long enough for the plateau to show.
CURE, CURED = jb.censoring.Uniform(limit=12.0), {"cure1": 0.3, "cure2": 0.2}


def _fitting(law, scheme, cure=None):
    model = jb.model(law, "weibull", cure=cure)
    truth = WEIBULLS | {"tau": 0.5 * model.sign} | (CURED if cure else {})
    data = jb.simulate(1, model, truth, 200, REPLICATES, scheme)
    return partial(jb.fit_batch, model, data)


def paths(rounds):
    """Processor time of a warm batch, over that of fitting right-censored Clayton-Weibull"""
    fits = {name: _fitting(law, scheme) for name, (law, scheme, _) in PATHS.items()}
    cured = {f"clayton, {cure} cure on both sides": cure for cure in ("mixture", "promotion")}
    fits |= {name: _fitting("clayton", CURE, cure) for name, cure in cured.items()}
    targets = {name: path[-1] for name, path in PATHS.items()} | dict.fromkeys(cured, 3)
    draws = {
        row.model.name: partial(jb.simulate, 1, *row[:2], 200, REPLICATES, row.censoring)
        for row in ROWS
    }
    with compiling():
        times = race({"base": _fitting("clayton", RIGHT), **fits, **draws}, rounds)
    ratios = {name: own.cpu / times["base"].cpu for name, own in times.items()}
    for name, target in targets.items():
        if not times[name].result.converged.all():
            raise SystemExit(f"{name}: some fits failed.")
        note = f" ({1e3 * times[name].cpu / REPLICATES:.2f} ms a fit)"
        yield at_most(f"Fitting {name}", ratios[name], target, note)
    plain = [name for name in draws if "gamma and" not in name]
    slowest = max(plain, key=ratios.get)
    note = f" ({slowest})"
    yield at_most("Drawing: the slowest but for the gamma margins", ratios[slowest], 2, note)
    slowest = max(draws, key=ratios.get)
    yield at_most(
        "Drawing: the slowest of every law and margin", ratios[slowest], 2, f" ({slowest})"
    )
