"""Studies on real Dask clusters, on loopback."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import jaxbiv as jb
from jaxbiv.studies import tasks
from tests.studies.shared import run, same, wait_for_blocks
from tests.support import python

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("dask")]


@contextmanager
def cluster(workers):
    from distributed import Client, LocalCluster

    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **where) as own,
        Client(own) as client,
    ):
        yield client


def test_a_worker_may_be_killed_mid_run(tmp_path):
    with cluster(2) as client, ThreadPoolExecutor(1) as pool:
        victim = next(iter(client.run(os.getpid).values()))
        running = pool.submit(run, out=tmp_path, executor=client, block_size=2)
        wait_for_blocks(tmp_path, 3, lambda: not running.done())
        os.kill(victim, signal.SIGKILL)
        assert not running.done()
        same(running.result(), run())
        assert victim not in client.run(os.getpid, on_error="ignore").values()


def test_only_the_given_client_is_used():
    from distributed import Client, default_client

    with (
        cluster(1) as first,
        Client(first.cluster, set_as_default=False) as given,
        cluster(0) as last,
    ):
        same(run(executor=given), run())
        assert default_client() is last and last.status == "running"


def test_no_workers_and_a_closed_client_are_said(monkeypatch):
    monkeypatch.setattr(tasks, "PATIENCE", 0.5)
    with (
        cluster(0) as client,
        pytest.raises(jb.InputError, match="no worker for 0.5 s.*Start some"),
    ):
        run(executor=client)
    with pytest.raises(jb.InputError, match="client is closed"):
        run(executor=client)


def test_other_versions_and_a_client_that_closes_are_said(tmp_path):
    def pose_as(version):
        import jax.version

        jax.version.__version__, old = version, jax.version.__version__
        return old

    with cluster(1) as client, ThreadPoolExecutor(1) as pool:
        (real,) = client.run(pose_as, "0.0.1").values()
        with pytest.raises(jb.InputError, match=rf"worker has jax 0.0.1 \(here {real}\)"):
            run(executor=client, out=tmp_path)
        assert not any(tmp_path.glob("blocks/*/*"))
        client.run(pose_as, real)
        running = pool.submit(run, out=tmp_path, executor=client, block_size=1)
        wait_for_blocks(tmp_path, 2, lambda: not running.done())
        client.close()
        with pytest.raises(ConnectionError, match="client closed.*replicates are kept"):
            running.result(timeout=60)
    resumed = run(out=tmp_path)
    same(resumed, run())
    assert resumed.computed <= 158


SCRIPT = """
import os
import jax, jaxbiv as jb
from distributed import Client, LocalCluster
from jax import numpy as jnp

T = 1.0

def note(what):
    with open("log", "a") as log:
        print(what, file=log)

def alive(p):
    note("traced")
    return jnp.exp(-p["rate1"] * T)

def listen():
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: "backend_compile" in event and note("compiled")
    )

def study(client, replicates):
    open("log", "w").close()
    model, truth = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 1.0}
    options = {"quantities": [alive], "block_size": 4, "executor": client}
    truth = jb.study(model, truth, 10, None, replicates, **options).summary()["truth"].iloc[-1]
    words = open("log").read().split()
    print(round(truth, 4), words.count("traced"), words.count("compiled"))

if __name__ == "__main__":
    where = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, **where) as own:
        with Client(own) as client:
            client.run(listen)
            study(client, 4)
            study(client, 80)
            T = 3.0
            study(client, 4)
"""


def test_a_worker_traces_a_function_once_a_study_and_compiles_it_once(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = python("script.py", cwd=tmp_path, JAXBIV_RUN="compile")
    assert done.returncode == 0, done.stderr
    first, longer, changed = (list(map(float, line.split())) for line in done.stdout.splitlines())
    assert first[0] == 0.3679 and first[2] > 0
    assert longer == [0.3679, first[1], 0]
    assert changed[0] == 0.0498
