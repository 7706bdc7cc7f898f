"""All that a user can reach by `dir` from the package down, and what its help must say."""

import ast
import doctest
import inspect
import re
import textwrap
import typing
from enum import Enum
from functools import cache, cached_property
from typing import NamedTuple

#: Exported classes that users get from a function. They construct the other exported ones.
RETURNED = {"BatchFit", "Fit", "Model", "Pairs", "Posterior", "Status", "StudyResult"}
#: Classes that can have no metaclass, so `help` also lists what they inherit, as private.
SUBCLASSED = {"Law", "Margin"}
#: The most characters that `help` may take for a signature.
LONGEST_SIGNATURE = 1000
PROPERTY = property | cached_property


class Entry(NamedTuple):
    """A module, class, function or property."""

    name: str
    value: object
    #: Whether its first argument is `self` or `cls`.
    is_method: bool = False
    #: Whether it is a class whose constructor users call.
    is_constructed: bool = False

    @property
    def doc(self):
        """As `help` shows it: a method may inherit its text, and a class may not."""
        if not inspect.isclass(self.value):
            return inspect.getdoc(self.value) or ""
        text = inspect.cleandoc(vars(self.value).get("__doc__") or "")
        is_automatic = text.startswith(f"{self.value.__name__}(")
        return "" if is_automatic else text

    @property
    def examples(self):
        return doctest.DocTestParser().get_examples(self.doc)


def _is_ours(cls):
    return cls.__module__.partition(".")[0] in ("jaxbiv", "tests")


@cache
def _assigned(cls):
    """The attributes that a class's own methods give its instances."""
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls))))
    stores = [n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)]
    return [n.attr for n in stores if isinstance(n.value, ast.Name) and n.value.id == "self"]


def _instance(cls):
    """One that has every attribute, without the cost of making a real one."""
    if issubclass(cls, Enum):
        return next(iter(cls))
    if issubclass(cls, tuple | BaseException):
        return cls
    blank = object.__new__(cls)
    for own in filter(_is_ours, cls.__mro__):
        vars(blank).update(dict.fromkeys([*inspect.get_annotations(own), *_assigned(own)]))
    return blank


def shown(value):
    """The names that completion offers for a module, or for a class and its instances."""
    own = vars(value) if getattr(value, "__name__", None) in SUBCLASSED else dir(value)
    names = {*own, *(dir(_instance(value)) if inspect.isclass(value) else ())}
    return sorted(name for name in names if not name.startswith("_"))


def introduced(value):
    """Those names, without any that come from a base class of another library."""
    bases = [base for base in getattr(value, "__mro__", ()) if not _is_ours(base)]
    return [name for name in shown(value) if not any(name in vars(base) for base in bases)]


def _member(cls, name):
    """The class that defines a name, and the function, property or value that it stands for."""
    owner = next((own for own in cls.__mro__ if name in vars(own)), cls)
    return owner, vars(owner).get(name)


def _function(member):
    """The function behind a method or a property. None for a field."""
    for link in ("__func__", "fget", "func"):
        member = getattr(member, link, member)
    return member if inspect.isroutine(member) and hasattr(member, "__code__") else None


def fields(cls):
    return [name for name in introduced(cls) if not _function(_member(cls, name)[1])]


def _classes_in(annotation, home):
    """The package's classes that an annotation mentions."""
    annotation = getattr(annotation, "__forward_arg__", annotation)
    if isinstance(annotation, str):
        parts = [getattr(home, word, None) for word in re.findall(r"\w+", annotation)]
        parts = filter(inspect.isclass, parts)
    elif inspect.isclass(annotation) and _is_ours(annotation):
        return [annotation]
    else:
        parts = typing.get_args(annotation)
    return [cls for part in parts for cls in _classes_in(part, home)]


def _members(cls):
    for name in shown(cls):
        owner, member = _member(cls, name)
        if _is_ours(owner) and (function := _function(member)):
            value = member if isinstance(member, PROPERTY) else function
            yield Entry(f"{owner.__name__}.{name}", value, not isinstance(member, staticmethod))


def _results(value):
    """The classes of what a function returns, or of a class's visible fields."""
    if function := _function(value):
        function = inspect.unwrap(function)
        return _classes_in(function.__annotations__.get("return"), inspect.getmodule(function))
    return [
        cls
        for own in getattr(value, "__mro__", ())
        for name, annotation in inspect.get_annotations(own).items()
        if name in fields(value)
        for cls in _classes_in(annotation, inspect.getmodule(own))
    ]


def _exports(module, prefix=""):
    for name in shown(module):
        value = getattr(module, name)
        if inspect.ismodule(value):
            # A stray name is its module's fault, and is not looked into.
            if name in module.__all__:
                yield Entry(prefix + name, value)
                yield from _exports(value, f"{prefix}{name}.")
        elif name in module.__all__:
            is_constructed = inspect.isclass(value) and name not in RETURNED
            yield Entry(prefix + name, value, is_constructed=is_constructed)


def walk(package):
    """Every public object once, under the first name by which it is reached."""
    queue, found = [Entry(package.__name__, package), *_exports(package)], {}
    while queue:
        entry = queue.pop(0)
        if id(entry.value) not in found:
            found[id(entry.value)] = entry
            queue += _members(entry.value) if inspect.isclass(entry.value) else []
            queue += [Entry(cls.__name__, cls) for cls in _results(entry.value)]
    return list(found.values())


def section(doc, title):
    """The indented text under a heading."""
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", doc + "\n", re.M)
    return textwrap.dedent(found[1]).strip() if found else ""


def named_in(doc, title):
    """The names that a section describes. One with no text after it does not count."""
    heads = re.findall(r"^(\S[^:\n]*):(?: +|\n +)\S", section(doc, title), re.M)
    return [name.strip(" *\\") for head in heads for name in head.split(",")]


def _argument_faults(entry):
    is_plain_error = inspect.isclass(entry.value) and issubclass(entry.value, BaseException)
    taken = [] if is_plain_error else list(inspect.signature(entry.value).parameters)
    taken, named = taken[1:] if entry.is_method else taken, named_in(entry.doc, "Args")
    yield from (f"Args lacks {name}" for name in taken if name not in named)
    yield from (f"Args has {name}, which it does not take" for name in named if name not in taken)
    yield from (f"Args repeats {name}" for name in set(named) if named.count(name) > 1)


def _field_faults(entry):
    cls = entry.value
    docs = [Entry("", own).doc for own in cls.__mro__ if _is_ours(own)]
    named = [name for doc in docs for name in named_in(doc, "Attributes")]
    named += named_in(entry.doc, "Args")
    yield from (f"Attributes lacks {name}" for name in fields(cls) if name not in named)
    for name in named_in(entry.doc, "Attributes"):
        if name not in shown(cls):
            yield f"Attributes has {name}, which is not visible"


def faults(entry, reference):
    """What is wrong with an object's help, given the text of the API reference."""
    value, doc = entry.value, entry.doc
    found = [] if doc else ["no docstring"]
    if inspect.ismodule(value) or inspect.isclass(value):
        stray = [name for name in introduced(value) if f"`{name}`" not in reference]
        found += [f"shows {name}, which is not in docs/api.md" for name in stray]
    if inspect.ismodule(value):
        odd = sorted(set(shown(value)) ^ set(value.__all__))
        found += [f"dir and __all__ differ in {name}" for name in odd]
    elif inspect.isclass(value):
        found += _field_faults(entry)
        if entry.is_constructed or section(doc, "Args"):
            found += _argument_faults(entry)
    elif not isinstance(value, PROPERTY):
        found += _argument_faults(entry)
        returns = inspect.signature(value).return_annotation not in (None, "None")
        if returns != bool(section(doc, "Returns")):
            found.append("no Returns" if returns else "Returns, but it returns nothing")
    if inspect.isfunction(value) and len(str(inspect.signature(value))) > LONGEST_SIGNATURE:
        found.append("its aliases swamp the signature: add `from __future__ import annotations`")
    if entry.examples and ">>>" not in section(doc, "Example"):
        found.append("its example is not under Example")
    return found


def failures_of_example(entry, names):
    """Doctest's report, which is empty if the example runs and prints what it shows."""
    test = doctest.DocTestParser().get_doctest(entry.doc, dict(names), entry.name, None, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    report = []
    doctest.DocTestRunner(verbose=False, optionflags=flags).run(test, out=report.append)
    return "".join(report)
