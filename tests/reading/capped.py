"""Running a property on generated input, in a process with caps on time and memory.

For a longer run: python -m tests.reading.fuzz EXAMPLES SEED [PROPERTY...], or tests.designs.fuzz.
"""

import os
import resource
import signal
import sys
import warnings
from collections import Counter
from pathlib import Path

import hypothesis
from hypothesis import strategies as st

import jaxbiv as jb

SECONDS, BYTES = 5, 2**30


class TooSlow(BaseException):
    """Not an Exception, which the code under test might turn into an InputError."""


def _ring(*_):
    raise TooSlow


def accepted(attempt):
    """Whether `attempt` returns. Only an InputError may stop it, and not for want of memory."""
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        attempt()
    except jb.InputError as error:
        cause = error
        while cause := cause.__context__:
            assert not isinstance(cause, MemoryError)
        return False
    except TooSlow:
        raise AssertionError(f"no answer in {SECONDS} s") from None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return True


def main(properties):
    """Each property is a pair: what makes a case from a `Random`, and what tries that case."""
    examples, seed, *chosen = sys.argv[1:]
    held = int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    resource.setrlimit(resource.RLIMIT_AS, (held + BYTES, held + BYTES))
    signal.signal(signal.SIGPROF, _ring)
    warnings.simplefilter("ignore")
    for name in chosen or properties:
        outcomes = _run(*properties[name], int(examples), int(seed))
        print(name, outcomes[True], outcomes[False])


def _run(make, attempt, examples, seed):
    outcomes = Counter()

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=examples,
        deadline=None,
        database=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(st.randoms(use_true_random=True))
    def check(random):
        case = make(random)
        hypothesis.note(repr(case)[:3000])
        outcomes[accepted(lambda: attempt(*case))] += 1

    check()
    return outcomes
