"""Whatever the user's program has set in JAX and NumPy, results are the same, and it stays set."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import jax
import numpy as np
import pytest
from jax import numpy as jnp
from numpy.testing import assert_allclose, assert_array_equal

import jaxbiv as jb
from jaxbiv.runtime.plan import in_parallel
from jaxbiv.runtime.programs import program, run_once
from jaxbiv.runtime.streams import as_generator, as_key

MODEL, TRUTH = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 2.0}
STRICT = {
    "default_prng_impl": "rbg",
    "threefry_partitionable": False,
    "legacy_prng_key": "error",
    "numpy_dtype_promotion": "strict",
    "numpy_rank_promotion": "raise",
    "default_matmul_precision": "F32_F32_F32",
    "debug_nans": True,
    "debug_infs": True,
    "disable_jit": True,
    "check_tracer_leaks": True,
    "debug_key_reuse": True,
    "transfer_guard_host_to_device": "disallow_explicit",
    "transfer_guard_device_to_host": "disallow_explicit",
}


@contextmanager
def in_this_thread():
    with ExitStack() as stack:
        for name, value in STRICT.items():
            stack.enter_context(getattr(jax, name)(value))
        with np.errstate(all="raise"):
            yield


@contextmanager
def everywhere():
    wanted = {f"jax_{name}": value for name, value in STRICT.items()}
    wanted["jax_random_seed_offset"] = 5
    before = {name: getattr(jax.config, name) for name in wanted}
    try:
        for name, value in wanted.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.parametrize("way", ["interpret", "compile"])
@pytest.mark.parametrize("strictly", [in_this_thread, everywhere])
def test_a_program_gives_the_same_on_every_thread(strictly, way, monkeypatch):
    @program("a test")
    def function(a):
        return (a > 1) * (a @ a) + a[0] + jnp.log(a - 1.5)

    monkeypatch.setenv("JAXBIV_RUN", way)
    a = np.array([[1 / 3, 1.5], [2.1, np.pi]])
    with np.errstate(all="ignore"):
        expected = (a > 1) * (a @ a) + a[0] + np.log(a - 1.5)
    with strictly():
        before = jax.config.values, np.geterr()
        found = [function(a), *in_parallel(lambda x, _: function(x), [a, a], 2)]
        assert (jax.config.values, np.geterr()) == before
    assert_allclose(found, [expected] * 3, rtol=1e-14)


@pytest.mark.parametrize("strictly", [in_this_thread, everywhere])
def test_a_seed_keeps_its_samples_and_a_fit_its_estimates(strictly):
    model = jb.model("independent", "exponential", formula="x")
    truth, drawn = TRUTH | {"b1[x]": 0.5, "b2[x]": 0.0}, {"x": "normal(0, 1)"}
    with strictly():
        data = jb.simulate(3, model, truth, 21, covariates=drawn)
        rate = jb.fit(MODEL, data).params["rate1"]
    assert_array_equal(data.bounds, jb.simulate(3, model, truth, 21, covariates=drawn).bounds)
    assert rate == pytest.approx(1 / data.lower1.mean())


def test_a_model_s_methods_work_under_a_strict_user_s_transforms():
    def survival(rate):
        return MODEL.logsf(TRUTH | {"rate1": rate}, np.ones((2, 1)), np.ones(3)).sum()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.jit(jax.grad(survival))(1.0) == pytest.approx(-6)


def test_float32_is_refused_wherever_something_is_computed():
    calls = [
        lambda: MODEL.sample(0, TRUTH, 2),
        lambda: MODEL.sf(TRUTH, 1.0, 1.0),
        lambda: jax.jit(MODEL.mean)(TRUTH),
        lambda: jb.simulate(0, MODEL, TRUTH, 5),
        lambda: run_once(jnp.exp, 1.0),
    ]
    for call in calls:
        with jax.enable_x64(False), pytest.raises(jb.InputError, match="needs float64"):
            call()


def test_float64_that_is_on_for_one_thread_reaches_the_workers():
    third = program("a test")(lambda x: x / 3)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = list(in_parallel(lambda x, _: float(third(x)), [1.0, 2.0], 2))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert found == [1 / 3, 2 / 3]


def test_several_of_the_user_s_threads_may_fit_at_once():
    samples, start = np.random.default_rng(0).exponential(size=(4, 2, 30)), threading.Barrier(4)

    def rate(times):
        start.wait()
        return jb.fit(MODEL, jb.Pairs.complete(*times)).params["rate2"]

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(rate, samples)), 1 / samples[:, 1].mean(axis=1))
    assert gc.isenabled()


@pytest.mark.parametrize(
    "seed", [0, 7, -1, 2**40 + 3, 2**63 - 1, -(2**63), np.int32(-5), np.uint64(2**63 + 9)]
)
def test_a_seed_that_jax_takes_gives_jax_s_own_key(seed):
    expected = jax.random.key_data(jax.random.key(seed))
    for key in as_key(seed), as_key(expected), jax.jit(as_key)(seed):
        assert_array_equal(jax.random.key_data(key), expected)


def test_larger_seeds_give_samples_of_their_own():
    seeds = [0, 2**63, 2**64 - 1, 2**64, 2**64 + 1, 2**128]
    assert len({float(MODEL.sample(seed, TRUTH, 2)[0, 0]) for seed in seeds}) == len(seeds)
    assert len({as_generator(seed).random() for seed in seeds}) == len(seeds)


@pytest.mark.parametrize("seed", [1.0, np.float64(1), True, None, "1", np.arange(2), -(2**63) - 1])
def test_what_is_no_seed_is_refused(seed):
    with pytest.raises(jb.InputError, match="seed"):
        MODEL.sample(seed, TRUTH, 2)
