"""How work is laid out on the hardware."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax

from jaxbiv.errors import InputError
from jaxbiv.runtime.choice import STEP, interprets
from jaxbiv.runtime.devices import devices, memory, moved, platform
from jaxbiv.runtime.settings import (
    as_the_caller,
    require_float64,
    standard_settings,
    under_standard_settings,
)
from jaxbiv.runtime.threads import Pool, stop_if_abandoned

T = TypeVar("T")
Task = TypeVar("Task")


class _Pin(NamedTuple):
    device: jax.Device
    sizes: tuple[int, ...]
    #: That of the whole job, of which each call is a part.
    work: float


_PINNED: ContextVar[_Pin | None] = ContextVar("pinned", default=None)
#: Rows beyond this many are summed tile by tile, so that temporaries stay in cache.
TILE = 4096
# Pairs in flight on a CPU: in the solver's lanes, and in one compiled call.
_LANE_PAIRS = 3400
_CALL_PAIRS = 132_000
# The interpreter spends more on each operation, so its lanes are wider.
_INTERPRETED_PAIRS = 8192
# On an accelerator: a generous bound on the bytes for each pair, where the compiler is not asked.
_AMPLE_BYTES = 4096
# There each lane fits this many replicates in turn, so that few turns wait for the slowest. But
# the lanes hold at least so many pairs: an H100 runs that many threads of 255 registers at once.
_REFILLS, _WIDE_LANE_PAIRS = 16, 33_792


@dataclass(frozen=True)
class Plan:
    """On a CPU: narrow lanes, threads on every core and vectorised logs.

    On an accelerator: one wide batch per device, and native logs.
    """

    accelerator: bool
    interpreted: bool = False

    @classmethod
    def choose(cls) -> "Plan":
        """By platform, unless JAXBIV_PLAN is "cpu" or "accelerator"."""
        require_float64()
        name = os.environ.get("JAXBIV_PLAN") or None
        if name not in (None, "cpu", "accelerator"):
            raise InputError(f"JAXBIV_PLAN must be cpu, or accelerator for a GPU, not {name!r}.")
        return cls(name == "accelerator" if name else platform() != "cpu")

    def for_work(self, work: float, program: Hashable = None) -> "Plan":
        """This plan, for calls that come to `work` as `interprets` counts it."""
        pin = _PINNED.get()
        return replace(self, interpreted=interprets(pin.work) if pin else interprets(work, program))

    @property
    def native(self) -> bool:
        """Whether the graph is left as it is, and not shaped for XLA on a CPU."""
        return self.accelerator or self.interpreted

    @property
    def is_wide(self) -> bool:
        """Whether a call takes all the rows and replicates that memory allows at once."""
        return self.accelerator and not self.interpreted

    def workers(self) -> int:
        if _PINNED.get() or self.interpreted:
            return 1
        if self.accelerator:
            return len(devices())
        asked = os.environ.get("JAXBIV_THREADS", "")
        if asked and not (asked.isdigit() and int(asked)):
            raise InputError(f"JAXBIV_THREADS must be a positive whole number, not {asked!r}.")
        # This count allows for a container's quota. Small fits are spared the slow import.
        from joblib import cpu_count

        # With two threads for each core, one computes while the other prepares its next chunk.
        return int(asked) if asked else max(2 * cpu_count(), len(devices()))

    def placed(self, arguments: tuple[Any, ...], device: jax.Device | None) -> tuple[Any, ...]:
        """A program's arguments, on the device if it is to run there."""
        if self.interpreted or not device:
            return arguments
        return tuple(moved(argument, device) for argument in arguments)

    def chunk(self, n: int, replicates: int, pair_bytes: int = _AMPLE_BYTES, parts: int = 1) -> int:
        """How many replicates one compiled call takes, if each pair needs so much memory.

        A call that works on all its pairs at once takes one of so many `parts` of them.
        """
        if not self.is_wide:
            # A call costs the host as much as a few dozen fits, but a small batch is padded to it.
            return min(power_below(_CALL_PAIRS // (parts * n)), 512 if n < 110 else 256)
        share = -(-replicates // self.workers())
        most = memory() // 2 // (pair_bytes * parts * n)
        return min(power_below(most), power_below(2 * share - 1))

    def surely_fits(self, n: int, replicates: int) -> bool:
        """Whether one call on each device takes them all, whatever the program."""
        return self.chunk(n, replicates) * self.workers() >= replicates

    def lanes(self, n: int, replicates: int) -> int:
        """How many replicates the solver works on at once."""
        if self.interpreted:
            return min(power_below(_INTERPRETED_PAIRS // n), replicates)
        if self.is_wide:
            return min(max(replicates // _REFILLS, power_below(_WIDE_LANE_PAIRS // n)), replicates)
        return min(power_below(_LANE_PAIRS // n), 32, replicates)


def pass_work(n: int, replicates: int, one_by_one: bool) -> float:
    """The work of one pass over samples of n pairs, as `interprets` counts it."""
    return n * replicates + STEP * (replicates if one_by_one else 1)


def power_below(number: int) -> int:
    return 1 << (max(int(number), 1).bit_length() - 1)


def padded_size(n: int, batch: bool) -> int:
    """The size that n pairs are padded to, so that nearby sizes share compiled code."""
    if (pin := _PINNED.get()) and (chosen := [size for size in pin.sizes if size >= n]):
        return min(chosen)
    if n > TILE:
        step = max(TILE, power_below(n) // 4)
    elif batch:
        step = max(8, power_below(n) // 16)
    else:
        return 512 if n <= 512 else TILE
    return -(-n // step) * step


@contextmanager
def pinned(device: jax.Device, sizes: tuple[int, ...], work: float) -> Iterator[None]:
    """Keep all work in this thread and on this device, with samples padded to these sizes.

    `work` is that of the whole job, and settles how all its parts are run.
    """
    token = _PINNED.set(_Pin(device, sizes, work))
    try:
        with standard_settings():
            yield
    finally:
        _PINNED.reset(token)
    # Whoever asked for the result may have gone, and with them the right to store it.
    stop_if_abandoned()


def in_parallel(
    work: Callable[[Task, jax.Device], T], tasks: Iterable[Task], workers: int
) -> Iterator[T]:
    """`work(task, device)` for each task in order, with a bounded number in flight."""
    own, pin = devices(), _PINNED.get()
    if workers == 1 or pin:
        here = under_standard_settings(work)
        yield from (here(task, pin.device if pin else own[0]) for task in tasks)
        return
    pending: list[Future[T]] = []
    with Pool(as_the_caller(work), workers) as pool:
        for i, task in enumerate(tasks):
            pending.append(pool.submit(task, own[i % len(own)]))
            if len(pending) >= 8 * workers:
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
