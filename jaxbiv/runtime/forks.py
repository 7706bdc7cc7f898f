"""Noticing a fork. The child of a process that has started JAX has none of XLA's threads, so XLA
would wait there for ever. This file does not import JAX, since the package imports it at once.
"""

import os
import sys

_without_xla = False


def _after_fork() -> None:
    global _without_xla
    # JAX's own test for this takes a lock, which a thread of the parent may have held.
    _without_xla = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def watch() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def lacks_xla() -> bool:
    return _without_xla
