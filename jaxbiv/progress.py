"""Progress bars, and a word on any long wait. Both go to standard error only."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: The seconds after which a wait says what it is for.
PATIENCE = 2.0
# What is being waited for, so that threads which wait for the same thing say it once.
_waits: dict[str, threading.Timer] = {}


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """On a terminal or in a notebook, print `label` if the block lasts. It also decorates."""

    def say() -> None:
        print(f"jaxbiv: {label}...", file=sys.stderr, flush=True)

    timer = threading.Timer(PATIENCE, say) if _is_watched() else None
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
    """Gives a function that advances the bar. With `show=None`, it shows on a terminal."""
    if not (_is_watched() if show is None else show):
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn(label, markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps: bar.advance(task, steps)
