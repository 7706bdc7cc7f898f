"""Timing that survives a busy machine: contenders take turns, and medians are compared."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

ROOT = Path(__file__).parents[1]


class Timed(NamedTuple):
    """Seconds of wall time and of processor time, with the call's result."""

    wall: float
    cpu: float
    result: object


class Row(NamedTuple):
    """One line of the report. `met` is None where there is no target."""

    measure: str
    value: str
    target: str = ""
    met: bool | None = None


def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    if isinstance(result, Timed):
        return result
    return Timed(time.perf_counter() - wall, time.process_time() - cpu, result)


def race(contenders, rounds):
    """Each contender's median times over `rounds` turns, after a first call to warm it up."""
    for function in contenders.values():
        function()
    runs = [[timed(function) for function in contenders.values()] for _ in range(rounds)]
    return {
        name: Timed(
            np.median([r.wall for r in own]), np.median([r.cpu for r in own]), own[-1].result
        )
        for name, own in zip(contenders, zip(*runs, strict=True), strict=True)
    }


def at_least(measure, value, target, note=""):
    return Row(
        measure,
        f"{value:,.{2 if value < 10 else 0}f}{note}",
        f"at least {target:,}",
        bool(value >= target),
    )


def at_most(measure, value, target, note=""):
    return Row(measure, f"{value:,.2f}{note}", f"at most {target:,}", bool(value <= target))


def compiling():
    """Within this, no call is interpreted, so that a second one is warm."""
    return mock.patch.dict(os.environ, JAXBIV_RUN="compile")


def on_one_core(setup, statement):
    """As `in_another_process`, confined to one core. It needs Linux."""
    confined = "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})"
    return in_another_process(f"{confined}\n{setup}", statement)


@contextmanager
def in_another_process(setup, statement):
    """A contender that runs `statement` in a process that stays warm between its turns."""
    code = (
        f"import sys, time\n{setup}\nfor _ in sys.stdin:\n"
        f"    start = time.process_time(); {statement}\n"
        "    print(time.process_time() - start, flush=True)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:

        def run():
            start = time.perf_counter()
            print(file=child.stdin, flush=True)
            if not (cpu := child.stdout.readline()):
                raise SystemExit("A contender's process stopped.")
            return Timed(time.perf_counter() - start, float(cpu), None)

        yield run


def in_new_process(code, **environment):
    """Run Python code. The result is its last line of output, and its peak memory in GB."""
    # ru_maxrss would include the peak of this process, which the child inherits on Linux.
    peak = "[l for l in open('/proc/self/status') if l.startswith('VmHWM')][0].split()[1]"
    code += f"\nprint({peak})" if sys.platform == "linux" else "\nprint('nan')"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    *lines, memory = done.stdout.splitlines()
    return Timed(time.perf_counter() - start, np.nan, ((lines or [""])[-1], float(memory) / 1e6))
