"""Threads that Ctrl-C can leave behind.

XLA's compiler cannot be interrupted, and Python waits at exit for the threads of its own pools. So
such work runs on daemon threads, while the main thread waits for it and can take the signal. The
commands import this file, which therefore does not import JAX.
"""

import atexit
import gc
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")
# The seconds that an abandoned thread is given to stop, or to finish writing a file.
_GRACE = 0.5


class _Worker(threading.Thread):
    is_abandoned = False


def stop_if_abandoned() -> None:
    thread = threading.current_thread()
    if isinstance(thread, _Worker) and thread.is_abandoned:
        raise CancelledError


class Pool:
    """Runs `function` on up to so many threads.

    When its block ends, calls that have not begun are dropped. After an error, those that are
    running may finish. After an interruption they are abandoned, and stop at their next program.
    """

    def __init__(self, function: Callable[..., Any], workers: int) -> None:
        self._function, self._workers = function, workers
        self._calls: SimpleQueue[tuple[Future[Any], tuple[Any, ...]] | None] = SimpleQueue()
        self._threads: list[_Worker] = []
        self._is_closed = False

    def submit(self, *args: Any) -> Future[Any]:
        future = Future[Any]()
        self._calls.put((future, args))
        if len(self._threads) < self._workers:
            self._threads.append(_Worker(target=self._serve, name="jaxbiv", daemon=True))
            self._threads[-1].start()
        return future

    def _serve(self) -> None:
        while (call := self._calls.get()) and not self._is_closed:
            future, args = call
            try:
                future.set_result(self._function(*args))
            except BaseException as error:
                future.set_exception(error)

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._is_closed = True
        for _thread in self._threads:
            self._calls.put(None)
        running = [thread for thread in self._threads if thread.is_alive()]
        try:
            if kind is None or issubclass(kind, Exception):
                for thread in running:
                    thread.join()
        finally:
            for thread in self._threads:
                thread.is_abandoned = True
            deadline = time.monotonic() + _GRACE
            for thread in running:
                thread.join(max(deadline - time.monotonic(), 0))


def is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def interruptibly(function: Callable[[], T]) -> T:
    """`function()`, on another thread if this is the one that takes Ctrl-C."""
    if not is_main_thread():
        return function()
    with Pool(function, 1) as pool:
        return pool.submit().result()


def _flush_open_files() -> None:
    everything = gc.get_objects()
    files = {kind for kind in set(map(type, everything)) if issubclass(kind, io.IOBase)}
    for each in everything:
        if type(each) in files:
            with suppress(Exception):
                each.flush()


class _LastAtExit:
    """Python cannot shut down under a thread that is inside XLA: it would abort, or wait.

    So a script that Ctrl-C has ended is killed by that signal, as Python would kill it a moment
    later. Any other exit waits for the threads. `atexit` drops this object after all its handlers.
    """

    #: Set by `exit_at_once`.
    code: int | None = None

    def __del__(self) -> None:
        left = [t for t in threading.enumerate() if isinstance(t, _Worker) and t.is_abandoned]
        is_script = not hasattr(sys, "ps1")
        interrupted = is_script and isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
        if left and (interrupted or self.code):
            _flush_open_files()
            if not self.code and os.name == "posix":
                signal.signal(signal.SIGINT, signal.SIG_DFL)
                signal.raise_signal(signal.SIGINT)
            os._exit(self.code or 128 + signal.SIGINT)
        for thread in left:
            thread.join()


atexit.register(id, _LastAtExit())


def exit_at_once(code: int) -> NoReturn:
    """`sys.exit` with a code of failure, which does not wait for abandoned threads."""
    _LastAtExit.code = code
    sys.exit(code)
