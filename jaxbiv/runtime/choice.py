"""The one choice between the two ways to run a program: interpret it, or compile it.

Interpreting costs time on every call, and compiling costs it once. Both grow with the program's
length, so the choice rests on the work that each of its operations does. A program is interpreted
until that would have cost more in all than compiling it. Work is counted and never timed, so a
script makes the same choices on every run.
"""

import os
from collections.abc import Hashable

import jax
from jax.extend.core import get_opaque_trace_state

from jaxbiv.errors import InputError, check_names
from jaxbiv.runtime.forks import lacks_xla
from jaxbiv.runtime.recent import Recent
from jaxbiv.runtime.tracing import is_traced

#: NumPy works through about this many array elements while XLA compiles one operation.
BREAK_EVEN = 1_000_000
#: The overhead of one interpreted operation, as a number of elements.
STEP = 800
#: The turns that a while loop, such as the solver's, is taken to make.
TURNS = 5
#: A batch's solver takes several times longer to compile than `BREAK_EVEN` says. That is right for
#: a user's batch, which is seldom the last. A bootstrap is done once, so its work counts this much.
ONCE = 0.2
with jax.ensure_compile_time_eval():
    _TOP_LEVEL = get_opaque_trace_state()
# The work that each program has been given so far, in a list of one number.
_spent = Recent[list[float]](1024)


def at_top_level() -> bool:
    """Whether no `jit`, `vmap` or `grad` is at work."""
    return get_opaque_trace_state() == _TOP_LEVEL


def require_host(*values: object) -> None:
    """Refuse traced values, and any call under `jit`, which traces even constants."""
    if is_traced(values) or (not at_top_level() and is_traced(jax.lax.add(0, 0))):
        raise InputError(
            "This runs on the host. Under jit or vmap, use jb.maximize and the model's own "
            "methods, such as model.sf."
        )


def interprets(work: float, program: Hashable = None) -> bool:
    """Whether to interpret a call whose operations each go through `work` array elements.

    With no `program` to count against, the answer depends on this call alone.
    """
    way = os.environ.get("JAXBIV_RUN") or "auto"
    check_names("JAXBIV_RUN", [way], ["auto", "interpret", "compile"])
    if not at_top_level():
        return False
    if lacks_xla():
        return True
    if way != "auto":
        return way == "interpret"
    if program is not None:
        total = _spent.get(program, lambda: [0.0])
        work = total[0] = total[0] + work
    return work <= BREAK_EVEN
