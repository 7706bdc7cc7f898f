"""What `dir`, `help` and tab completion show of the package.

`help` spells out every alias in a signature, which for `ArrayLike` takes several lines. So a file
of public functions imports `annotations` from `__future__`, which keeps them as they are written.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Protocol, TypeVar

T = TypeVar("T")
_AFTER_ARGUMENTS = re.compile(r"\n\n(?=(?:Returns|Raises|Attributes|Example):$)|\Z", re.M)
_ARGUMENTS = re.compile(r"^Args:\n((?:    .*\n?)+)", re.M)
# Python's own bookkeeping, which `help` would list among a class's methods and fields.
_MACHINERY = {
    *("__abstractmethods__", "__annotations__", "__dict__", "__dir__", "__weakref__"),
    *("__dataclass_fields__", "__dataclass_params__", "__match_args__", "__post_init__"),
    *("__delattr__", "__setattr__", "__init_subclass__", "__firstlineno__"),
    "__static_attributes__",
}


def _visible(cls: type, names: Iterable[str]) -> list[str]:
    """Those names that a class lists, and any that a user's subclass or instance adds."""
    ours = [own for own in cls.__mro__ if own.__module__.startswith("jaxbiv.")]
    listed = {name for own in ours for name in vars(own).get("_public", ())}
    defined = {name for own in ours for name in (*vars(own), *inspect.get_annotations(own))}
    return [n for n in names if n in listed or n not in defined or n.startswith("__")]


class _Listing(type(Protocol)):  # type: ignore[misc]
    """It has that base only so that a user's subclass may also be an `ABC` or follow a protocol."""

    # The base's own checks are slower, and serve only protocols and registered subclasses.
    __instancecheck__ = type.__instancecheck__
    __subclasscheck__ = type.__subclasscheck__

    def __dir__(cls) -> list[str]:
        return _visible(cls, set(super().__dir__()) - _MACHINERY)


class Listed:
    """A class whose `_public` lists its public names, besides those that its bases list.

    Its other names serve the package's own modules. They work, but its instances do not show them.
    """

    _public: ClassVar[tuple[str, ...]] = ()

    def __dir__(self) -> list[str]:
        return _visible(type(self), super().__dir__())


class Public(Listed, metaclass=_Listing):
    """The class itself does not show them either, and so nor does `help`.

    That takes a metaclass, which would clash with that of a user's other base. So a class that is
    made to be subclassed is only `Listed`, and inherits its other names from a private base.
    """


def _with_arguments(function: Any, shared: Mapping[str, str]) -> str:
    """The docstring, with its own and the shared arguments in the order of the signature."""
    text = inspect.cleandoc(function.__doc__)
    section = _ARGUMENTS.search(text)
    entries = re.split(r"\n(?=    \S)", section[1].rstrip()) if section else []
    own = {name.strip("* "): entry for entry in entries for name in entry.split(":")[0].split(",")}
    wrap = textwrap.TextWrapper(88, initial_indent=" " * 4, subsequent_indent=" " * 8).fill
    ordered = [
        own.get(name) or wrap(f"{name}: {shared[name]}")
        for name in inspect.signature(function).parameters
        if name in own or name in shared
    ]
    if not ordered:
        return text
    block = "Args:\n" + "\n".join(dict.fromkeys(ordered + entries))
    if section:
        return text.replace(section[0].rstrip(), block, 1)
    return _AFTER_ARGUMENTS.sub(lambda found: f"\n\n{block}{found[0]}", text, count=1)


def described(**shared: str) -> Callable[[T], T]:
    """Describe once the arguments that several functions take.

    It adds each of them to the `Args` of a function, or of a class's own public methods, that
    takes it and does not describe it already.
    """

    def decorate(target: T) -> T:
        members = vars(target).items() if isinstance(target, type) else [("", target)]
        for name, member in members:
            function = getattr(member, "__func__", member)
            if inspect.isfunction(function) and function.__doc__ and not name.startswith("_"):
                function.__doc__ = _with_arguments(function, shared)
        return target

    return decorate
