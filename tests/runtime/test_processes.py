"""Ctrl-C, forks, a container's quota, and a process that lives long."""

import os
import signal
import threading
import weakref
from concurrent.futures import CancelledError

import jax
import joblib
import numpy as np
import pytest
from jax import numpy as jnp
from jax._src.interpreters.partial_eval import trace_to_jaxpr

import jaxbiv as jb
from jaxbiv.runtime import forks, programs
from jaxbiv.runtime.plan import Plan, in_parallel, pinned
from jaxbiv.runtime.recent import Recent
from tests.support import compilations, python

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


def interrupt():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.fixture
def ctrl_c():
    """A shell ignores the signal in what it starts in the background."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread takes signals")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@posix_only
def test_ctrl_c_does_not_wait_for_the_compiler(ctrl_c):
    released, finished = threading.Event(), []

    def compiler():
        # As in XLA, this thread runs no signal handler until it is done.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        interrupt()
        finished.append(released.wait(30))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])

    with pytest.raises(KeyboardInterrupt):
        programs.compiling("a test", compiler)
    assert not finished
    released.set()


@posix_only
def test_a_block_that_ends_after_ctrl_c_is_not_stored(ctrl_c):
    released, ended, outcome = threading.Event(), threading.Event(), []

    def block(_, device):
        try:
            with pinned(device, (), 0):
                interrupt()
                released.wait(30)
            outcome.append("stored")
        except CancelledError:
            outcome.append("dropped")
        ended.set()

    with pytest.raises(KeyboardInterrupt):
        list(in_parallel(block, [0], 2))
    released.set()
    assert ended.wait(30) and outcome == ["dropped"]


INTERRUPTED = """
import atexit, signal, sys, threading
from jaxbiv.runtime.threads import exit_at_once, interruptibly

def compiler():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    threading.Event().wait(20)
    print("waited")

signal.signal(signal.SIGINT, signal.default_int_handler)
atexit.register(print, "handled")
log = open(sys.argv[1], "w")
log.write("kept")
try:
    interruptibly(compiler)
except KeyboardInterrupt:
    {}
"""


@posix_only
@pytest.mark.parametrize(("then", "code"), [("raise", -signal.SIGINT), ("exit_at_once(130)", 130)])
def test_an_interrupted_process_ends_at_once_and_loses_no_output(then, code, tmp_path):
    done = python("-c", INTERRUPTED.format(then), log := tmp_path / "log")
    assert (done.returncode, done.stdout, log.read_text()) == (code, "handled\n", "kept")


def test_after_a_fork_all_is_interpreted_or_refused(monkeypatch):
    monkeypatch.setattr(forks, "_without_xla", True)
    with compilations() as names:
        assert programs.program("a test")(jnp.sum)(np.ones(2_000_000)) + 0 == 2_000_000
        with pytest.raises(jb.InputError, match="get_context\\('spawn'\\)"):
            programs.program("a test")(jax.scipy.special.i0e)(1.0)
    assert not names


WORKERS = """
import multiprocessing, sys, warnings
import jax, numpy as np, jaxbiv as jb
from jaxbiv.runtime.programs import program

warnings.simplefilter("ignore")
model, truth = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 2.0}

def job():
    data = jb.simulate(0, model, truth, 100, 6000)
    assert np.allclose(jb.fit_batch(model, data).params["rate1"], 1 / data.lower1.mean(axis=1))
    assert np.allclose(model.sf(truth, data.lower1, 0.0), np.exp(-data.lower1))
    try:
        return float(program("a test")(jax.scipy.special.i0e)(0.0))
    except jb.InputError:
        return "refused"

if __name__ == "__main__":
    for method in "fork", "fork", "spawn":
        with multiprocessing.get_context(method).Pool(1) as pool:
            print(pool.apply_async(job).get(100))
        jax.jit(abs)(1.0)
"""


@posix_only
@pytest.mark.slow
def test_forked_workers_compile_only_if_jax_had_not_started_and_spawned_ones_always(tmp_path):
    (script := tmp_path / "workers.py").write_text(WORKERS)
    done = python(script)
    assert done.stdout.split() == ["1.0", "refused", "1.0"], done.stderr


def test_the_threads_follow_a_container_s_quota(monkeypatch):
    monkeypatch.delenv("JAXBIV_THREADS", raising=False)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 37)
    assert Plan(accelerator=False).workers() == 74


def test_a_store_drops_what_was_used_longest_ago():
    store = Recent(2)
    first = {key: store.get(key, object) for key in "abac"}
    assert store.get("a", object) is first["a"] and store.get("b", object) is not first["b"]


@pytest.mark.parametrize("way", ["interpret", "compile", "grad"])
def test_old_programs_are_released_and_the_user_s_own_are_kept(way, monkeypatch):
    @programs.program("a test")
    def function(x):
        # It lives as long as the trace that holds it.
        tables.append(weakref.ref(table := np.ones(x.shape)))
        return jax.lax.mul(jnp.exp(x), table).sum()

    tables, users_own = [], jax.jit(lambda x: x + 1)
    users_own(1.0)
    monkeypatch.setenv("JAXBIV_RUN", "auto" if way == "grad" else way)
    monkeypatch.setattr(programs, "_DROPPED_AT_ONCE", 2)
    stores = {name: Recent(1) for name in ("_translations", "_compilations", "_under_transforms")}
    for name, store in {**stores, "_STORES": tuple(stores.values())}.items():
        monkeypatch.setattr(programs, name, store)
    traces = []
    for n in range(2, 9):
        (jax.grad(function) if way == "grad" else function)(np.ones(n))
        traces.append(trace_to_jaxpr.cache_info().currsize)
    assert tables[0]() is None and traces[-1] < len(traces)
    with compilations() as names:
        users_own(1.0)
    assert not names
