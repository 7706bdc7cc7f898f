"""Computing blocks: on this machine's threads and devices, or on a Dask cluster."""

import pickle
import queue
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import jax

from jaxbiv.errors import InputError, warn
from jaxbiv.runtime.devices import devices
from jaxbiv.runtime.plan import Plan, in_parallel, pinned
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies.blocks import run_block
from jaxbiv.studies.grid import cell_key
from jaxbiv.studies.methods import Methods
from jaxbiv.studies.store import Fields, Span

T = TypeVar("T")
#: The seconds for which a cluster may have no worker.
PATIENCE = 30.0
_KEPT = "Finished replicates are kept, and the same call resumes."


class Task(NamedTuple):
    source: Source
    methods: Methods
    seed: int
    cell: str
    span: Span
    sizes: tuple[int, ...]
    #: That of the whole study, so that every block is run the same way.
    work: float


#: What is done with each block as soon as it is finished, in any order and on any thread.
Receiver = Callable[[Task, Fields], T]


def compute(task: Task, device: jax.Device | None = None) -> Fields:
    first, stop = task.span
    own = devices()
    device = device or own[(int(task.cell, 16) + first // (stop - first)) % len(own)]
    with pinned(device, task.sizes, task.work):
        key = cell_key(task.seed, task.cell)
        return run_block(task.source, task.methods, key, first, stop - first)


def on_threads(tasks: Iterable[Task], receive: Receiver[T]) -> Generator[T, None, None]:
    def work(task: Task, device: jax.Device) -> T:
        return receive(task, compute(task, device))

    yield from in_parallel(work, tasks, Plan.choose().workers())


@lru_cache(maxsize=64)
def _unpickled(run: str, content: bytes) -> Any:
    """A worker gets the same objects for all tasks of one run, and so traces them once."""
    return pickle.loads(content)


def _on_a_worker(run: str, source: bytes, methods: bytes, *rest: Any) -> Fields:
    return compute(Task(_unpickled(run, source), _unpickled(run, methods), *rest))


def _checked_call() -> Callable[..., Any]:
    """A function that travels by value, so that it runs whatever a worker has installed."""

    def call(wanted: dict[str, str] | None, *arguments: Any) -> Any:
        import importlib

        found = {}
        for name in ("jaxbiv", "jax", "jaxlib", "numpyro"):
            try:
                found[name] = importlib.import_module(f"{name}.version").__version__
            except ImportError:
                found[name] = "none"
        if found != wanted:
            return found, None
        return found, importlib.import_module("jaxbiv.studies.tasks")._on_a_worker(*arguments)

    return call


class Cluster:
    """Dask reruns the tasks of a worker that dies. Only this process writes to the folder."""

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "nthreads"):
            raise InputError("executor must be a Dask client: dask.distributed.Client(address).")
        if client.asynchronous:
            raise InputError("executor must be a Dask client without asynchronous=True.")
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Open a new one, and pass that.")
        self.client, self._run, self._call = client, uuid.uuid4().hex, _checked_call()
        self._versions = self._call(None)[0]
        self._threads, self._last_worker = 1, time.monotonic()

    def _look_for_workers(self) -> None:
        if threads := sum(self.client.nthreads().values()):
            self._threads, self._last_worker = threads, time.monotonic()
        elif time.monotonic() - self._last_worker > PATIENCE:
            cluster, said = self.client.cluster, f"has had no worker for {PATIENCE:g} s"
            if not (getattr(cluster, "plan", None) or getattr(cluster, "_adaptive", None)):
                raise InputError(
                    f"The Dask cluster {said}. Start some; to wait for queued ones, call "
                    f"client.wait_for_workers(1) first. {_KEPT}"
                )
            warn(f"The Dask cluster {said}. Waiting for those that it has asked for.")
            self._last_worker = float("inf")

    def _finished(self, done: "queue.SimpleQueue[Any]") -> list[Any]:
        """`distributed.wait` would not do, since it goes through the default client."""
        while True:
            with suppress(queue.Empty):
                return [done.get(timeout=1), *(done.get() for _ in range(done.qsize()))]
            self._look_for_workers()

    def _block(self, future: Any) -> Fields:
        found, block = future.result()
        if block is None:
            own = self._versions
            odd = (f"{n} {v} (here {own[n]})" for n, v in found.items() if v != own[n])
            raise InputError(
                f"A Dask worker has {' and '.join(odd)}, so its results could differ. Install the "
                f"same versions on every worker. {_KEPT}"
            )
        return block

    def __call__(self, tasks: Iterable[Task], receive: Receiver[T]) -> Generator[T, None, None]:
        from distributed.protocol.pickle import dumps

        pending: dict[Any, Task] = {}
        pickled: dict[int, bytes] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def submit(task: Task) -> None:
            try:
                sent = [pickled.get(id(a)) or pickled.setdefault(id(a), dumps(a)) for a in task[:2]]
            except (TypeError, pickle.PicklingError) as error:
                raise InputError(
                    f"A function or family of your own cannot be sent to the workers: {error}. "
                    "Let it read only plain values, and no open file, lock or connection."
                ) from error
            arguments = self._versions, self._run, *sent, *task[2:]
            pending[future := self.client.submit(self._call, *arguments, pure=False)] = task
            future.add_done_callback(done.put)

        def collect(most: int) -> Iterator[T]:
            while len(pending) > most:
                # Results are taken before errors, so that none is lost.
                for future in sorted(self._finished(done), key=lambda f: f.status != "finished"):
                    yield receive(pending.pop(future), self._block(future))

        try:
            self._look_for_workers()
            for task in tasks:
                submit(task)
                yield from collect(4 * self._threads)
            yield from collect(0)
        except Exception as error:
            if self.client.status == "running":
                raise
            raise ConnectionError(
                f"The Dask client closed, or lost its scheduler, during the study. {_KEPT}"
            ) from error
        finally:
            with suppress(Exception):
                self.client.cancel(list(pending))
