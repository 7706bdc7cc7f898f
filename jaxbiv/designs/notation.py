"""Terms that their writer would read as arithmetic, and the formula notation reads otherwise.

In the notation `age - 50` removes a term, and `age^2` crosses age with itself. Both are just age.
The functions here work on formulaic's tree, whose leaves are tokens.
"""

from collections.abc import Iterator
from typing import Any

_POWERS = ("**", "^")


def operations(root: Any) -> list[Any]:
    """The operators of the tree, each after its operands. A long sum is a deep tree."""
    found, waiting = [], [root]
    while waiting:
        node = waiting.pop()
        if hasattr(node, "operator"):
            found.append(node)
            waiting += node.args
    return found[::-1]


def _symbol(node: Any) -> str | None:
    return node.operator.symbol if hasattr(node, "operator") else None


def _is_number(node: Any) -> bool:
    return _symbol(node) is None and node.kind.value == "value" and node.token[0] not in "'\""


def _is_intercept(node: Any) -> bool:
    """formulaic has written 0 as -1."""
    return _is_number(node) and node.token == "1"


def _last(node: Any) -> Any:
    """The last part of a sum."""
    return node.args[-1] if _symbol(node) == "+" else node


def _arithmetic(node: Any, within: int = 0) -> str:
    """The node as Python. `within` is the precedence of the operator that holds it."""
    symbol = _symbol(node)
    if symbol is None:
        if node.kind.value == "name" and not node.token.isidentifier():
            return f"`{node.token}`"
        return node.token
    rank = node.operator.precedence
    if len(node.args) == 1:
        text = symbol + _arithmetic(node.args[0], rank + 1)
    else:
        written = {"^": "**", "**": "**", ":": " * "}.get(symbol, f" {symbol} ")
        text = _arithmetic(node.args[0], rank) + written + _arithmetic(node.args[1], rank + 1)
    return f"({text})" if rank < within else text


def _as_meant(node: Any, parents: dict[int, Any]) -> str:
    """The term that does this node's arithmetic, and that of any numbers around it."""
    while (outer := parents.get(id(node))) and _symbol(outer) in ("*", "/", *_POWERS):
        if not any(map(_is_number, outer.args)):
            break
        node = outer
    if _symbol(node) not in ("+", "-") or len(node.args) == 1:
        return f"I({_arithmetic(node)})"
    left, right = _last(node.args[0]), node.args[1]
    rank = node.operator.precedence
    return f"I({_arithmetic(left, rank)} {_symbol(node)} {_arithmetic(right, rank + 1)})"


def _misplaces_a_number(node: Any) -> bool:
    if _symbol(node) in _POWERS:
        base, power = node.args
        return _is_number(base) or not (_is_number(power) and power.token.isdigit())
    numbers = list(filter(_is_number, node.args))
    if _symbol(node) in ("+", "-"):
        return not all(map(_is_intercept, numbers))
    return bool(numbers) and _symbol(node) != "~"


def _names(terms: Any) -> set[str]:
    return {factor.expr for term in terms for factor in term.factors}


def slips(root: Any) -> Iterator[str]:
    """A sentence with the cure for each such term."""
    nodes = operations(root)
    parents = {id(operand): node for node in nodes for operand in node.args}
    terms: dict[int, Any] = {}
    for node in nodes:
        symbol = _symbol(node)
        if symbol in ("~", "|", "."):
            return
        if _misplaces_a_number(node):
            cure = _as_meant(node, parents)
            yield f"arithmetic counts only inside I(). Write {cure}."
            return
        given = [terms.pop(id(a)) if _symbol(a) else a.to_terms() for a in node.args]
        if symbol == "-":
            present = set(given[0]) if len(given) == 2 else set()
            if absent := [term for term in given[-1] if term not in present and str(term) != "1"]:
                yield (
                    f"a minus removes a term, and there is no term {absent[0]} before it. "
                    f"To subtract, write {_as_meant(node, parents)}."
                )
        elif symbol in _POWERS and len(given[0]) == 1 and node.args[1].token != "1":
            yield (
                f"{symbol} crosses a term with itself, which changes nothing. "
                f"For a power, write I({_arithmetic(node)})."
            )
        elif symbol in ("*", ":", "/") and 1 in map(len, given):
            for name in sorted(_names(given[0]) & _names(given[1])):
                column = name if name.isidentifier() or name.endswith(")") else f"`{name}`"
                yield (
                    f"{name} is crossed with itself, which changes nothing. "
                    f"For its square, write I({column}**2)."
                )
        terms[id(node)] = node.operator.to_terms(*given)
