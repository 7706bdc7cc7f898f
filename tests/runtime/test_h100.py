"""XLA's CUDA back end compiles what a GPU would be given. Nothing here is run on one."""

import jax
import numpy as np
import pytest

import jaxbiv as jb
from benchmarks import cuda, kernels
from jaxbiv import censoring as c
from jaxbiv.bayes import sampler
from jaxbiv.estimation.batch import as_batch
from jaxbiv.laws import LAWS
from tests.families import LOADS

pytestmark = pytest.mark.slow
needs_the_plugin = pytest.mark.skipif(bool(cuda.missing()), reason=str(cuda.missing()))
RATES, RIGHT = {"rate1": 1.0, "rate2": 2.0}, c.Exponential(rate=0.3)
#: Each law once, with the kinds of censoring spread over them: its margin, truth and scheme.
CASES = {
    "independent": ("exponential", RATES, c.TypeII(events=20)),
    "fgm": ("exponential", RATES | {"phi": 0.3}, c.LeftUniform(fraction=0.2)),
    "clayton": ("exponential", RATES | {"theta": 2.0}, c.Periodic(spacing=0.2)),
    "hougaard": ("exponential", RATES | {"alpha": 0.5}, c.Uniform(fraction=0.2)),
    "gumbel": ("exponential", RATES | {"theta": 2.0}, c.Fixed(fraction=0.2)),
    "downton": ("exponential", RATES | {"rho": 0.5}, RIGHT),
    "frank": ("exponential", RATES | {"theta": 2.0}, c.Staggered(fraction=0.2)),
    "joe": ("exponential", RATES | {"theta": 2.0}, RIGHT),
    "amh": ("exponential", RATES | {"theta": 0.4}, None),
    "plackett": ("exponential", RATES | {"theta": 2.0}, RIGHT),
    "bb1": ("exponential", RATES | {"theta": 0.8, "delta": 1.6}, RIGHT),
    "gaussian": ("exponential", RATES | {"rho": 0.5}, RIGHT),
    "student": ("exponential", RATES | {"rho": 0.5}, RIGHT),
    "gamma_frailty": ("exponential", RATES | {"theta": 2.0}, c.SemiCompeting(RIGHT)),
    "inverse_gaussian_frailty": ("gamma", RATES | {"shape1": 2, "shape2": 1, "theta": 1.0}, RIGHT),
    "stable_frailty": ("exponential", RATES | {"alpha": 0.5}, c.Competing(RIGHT)),
    "marshall_olkin": ("exponential", {"lambda1": 0.5, "lambda2": 0.3, "lambda3": 0.2}, RIGHT),
    "linear": ("exponential", {"lambda1": 1.0, "lambda2": 0.8}, RIGHT),
    "freund": ("exponential", LOADS, RIGHT),
    "dprh": ("inverse_exponential", LOADS, c.DetectionLimit(limit=0.3)),
}
# Enough replicates that the lanes refill.
N, REPLICATES = 32, 2048
CHEAPLY = "--xla_backend_optimization_level=0 --xla_gpu_disable_gpuasm_optimizations=true"


def on_the_card(executable):
    """Whether it is CUDA's code, with no call back to the host."""
    text = executable.as_text()
    return "kind=kInput" in text and "callback" not in text


def blocks(laws):
    found = {}
    for law in laws:
        margin, truth, scheme = CASES[law]
        block = cuda.block(jb.model(law, margin), truth, scheme, N, REPLICATES)
        turn = kernels.newton_turn(block.as_text(), REPLICATES, cuda.WIDE.lanes(N, REPLICATES))
        found[law] = on_the_card(block) and turn.moved > 0
    return found


def chains():
    model = jb.model("fgm", "exponential")
    data = as_batch(jb.simulate(0, model, CASES["fgm"][1], N, 8, RIGHT), {}).data
    recipe = sampler.Recipe(model.bare, (), (), "nuts", 100, 1)

    def run(key, data, centres, indices):
        found = sampler.prepare(cuda.WIDE, recipe, {}, data, {}, centres)
        states = sampler.begin(recipe, key, indices, indices, found.peak, 0.8)
        return sampler.advance(cuda.WIDE, recipe, {}, found.targets, found.white, 0.8, states)

    return on_the_card(cuda.compiled(run, jax.random.key(0), data, np.zeros((8, 3)), np.arange(8)))


def test_every_law_and_scheme_has_a_case():
    assert set(CASES) == set(LAWS)
    schemes = {getattr(c, name) for name in c.__all__}
    assert schemes <= {type(scheme) for *_, scheme in CASES.values()}


@needs_the_plugin
@pytest.mark.parametrize("part", range(4))
def test_a_study_s_block_compiles(part):
    laws = list(CASES)[part::4]
    assert cuda.with_plugin(blocks, laws, flags=CHEAPLY) == dict.fromkeys(laws, True)


@needs_the_plugin
def test_batched_nuts_compiles():
    assert cuda.with_plugin(chains, flags=CHEAPLY)
