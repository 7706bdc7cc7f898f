"""Progress bars, and a word on any long wait. Neither goes to standard output."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from jaxbiv.errors import check_flag

#: The seconds after which a wait says what it is for.
PATIENCE = 2.0
# What is being waited for, so that threads which wait for the same thing say it once.
_waits: dict[str, threading.Timer] = {}


class _Bar(tqdm):
    """With no monitor thread, nor tqdm's own lock, which fixes multiprocessing's start method."""

    monitor_interval = 0
    _lock = threading.RLock()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """On a terminal or in a notebook, print `label` if the block lasts. It also decorates."""
    said = (f"jaxbiv: {label}...", sys.stderr)
    timer = threading.Timer(PATIENCE, _Bar.write, said) if _is_watched() else None
    if timer is None or _waits.setdefault(label, timer) is not timer:
        yield
        return
    try:
        timer.daemon = True
        timer.start()
        yield
    finally:
        _waits.pop(label).cancel()


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar. With `show=None`, it shows where it is watched."""
    shown = _is_watched() if show is None else check_flag("progress", show)
    with _Bar(desc=label, total=total, disable=not shown, leave=False, miniters=1, unit="") as bar:

        def advance(steps: int) -> None:
            with bar.get_lock():
                bar.update(steps)

        yield advance
