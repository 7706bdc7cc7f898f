"""Which rows of a long table make each pair."""

import operator
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbiv.errors import InputError, check_count, listing
from jaxbiv.reading.cells import Table, spelled
from jaxbiv.reading.columns import Values
from jaxbiv.reading.labels import all_text, legible, misspelt
from jaxbiv.reading.roles import Options, Roles

_MOST_PAIRS = 20_000_000
# At least this share of a column of sides has one of its two labels.
_WITHOUT_SLIPS = 0.8
# How a spreadsheet saves a number of twelve digits or more, without its last ones.
_SHORTENED = re.compile(r"^\s*\d[.,]\d{1,5}E\+[1-9]\d\s*$", re.MULTILINE)


class Rows(NamedTuple):
    """The row of the table that holds each pair's side 1, and its side 2."""

    first: np.ndarray
    second: np.ndarray
    #: For each side, the pairs in which it was not seen. Its row is then its partner's.
    unseen: tuple[np.ndarray | bool, np.ndarray | bool] = (False, False)
    #: Where clusters have any size: each pair's share of its members' weight.
    share: np.ndarray | None = None
    #: Which member each side is, in words.
    members: tuple[str, str] | None = None


def _codes(table: Table, name: str, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the sorted distinct values, and those values."""
    text = values.dtype == object
    codes, levels = pd.factorize(values if text else pd.Series(values), sort=not text)
    table.refuse(name, codes < 0, "is missing", "Fill it in on every row.")
    if not text:
        return codes, np.asarray(levels)
    # Python sorts text in half the time that pandas takes.
    order = np.array(sorted(range(len(levels)), key=levels.tolist().__getitem__))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks[codes], levels[order]


def labels(table: Table, name: str) -> Values:
    """A column of ids, clusters or members. Labels that differ as text stay apart."""
    inferred, column = table.inferred(name), table.columns[name]
    cure = "Its last digits are lost. Export the column again, as text."
    if inferred is column:
        if column.dtype.kind == "f":
            exact = 2.0 ** (np.finfo(column.dtype).nmant + 1)
            table.refuse(name, np.abs(column) > exact, "is too long for a float", cure)
        return column
    if "E+" in (text := all_text(column)) and (shortened := _SHORTENED.search(text)):
        table.refuse(name, column == shortened[0], f"has the label {shortened[0]!r}", cure)
    return inferred if inferred.dtype == object else _as_written(column, inferred)


def _as_written(column: np.ndarray, inferred: np.ndarray) -> Values:
    """Labels that all read as the numbers `inferred`, with any spelling that those would lose."""
    codes, distinct = pd.factorize(column)
    numbers = np.empty(len(distinct), inferred.dtype)
    numbers[codes[codes >= 0]] = inferred[codes >= 0]
    texts = np.array([spelled(cell).strip() for cell in distinct.tolist()], object)
    if all(map(operator.eq, texts, map(spelled, numbers.tolist()))):
        return inferred
    known = np.flatnonzero(~np.isnan(numbers))
    _, first, ranks = np.unique(numbers[known], return_index=True, return_inverse=True)
    levels = texts[known[first]]
    # A missing cell has the code -1, which picks the last item.
    if np.any(levels[ranks] != texts[known]):
        return np.where(pd.isna(inferred), None, np.array([*texts, None], object)[codes])
    # Labels such as 08, 09 and 010 keep their spelling, and the order of their numbers.
    places = np.full(len(distinct) + 1, -1)
    places[known] = ranks
    return pd.Categorical.from_codes(places[codes], levels)


def is_meant_as_sides(table: Table, id_name: str, name: str) -> bool:
    """Whether no id has over two rows, and this column has two values, apart from any slips."""
    ids = pd.factorize(labels(table, id_name), use_na_sentinel=False)[0]
    commonest = np.sort(np.bincount(table.flag_codes(name)))[-2:]
    return bool(np.bincount(ids).max() <= 2 and commonest.sum() >= _WITHOUT_SLIPS * len(ids))


def _could_be_sides(table: Table, id_name: str, name: str) -> bool:
    """Whether a column has two values, and no id has either of them twice."""
    if not table.looks_like_flags(name, most=2) or not table.varies(name):
        return False
    ids = pd.factorize(labels(table, id_name))[0]
    return len(np.unique(2 * ids + table.flag_codes(name))) == len(ids)


def pair_up(table: Table, roles: Roles, options: Options) -> Rows:
    """The rows of a long table's pairs, in the order of their ids."""
    any_size, own = options.from_clusters, labels(table, roles["id"])
    pair, ids = _codes(table, roles["id"], own)
    # Among pairs, a misspelt id is refused as a lone member.
    if any_size and own.dtype == object:
        table.refuse(roles["id"], *misspelt(pair, ids.tolist()))
    counts = np.bincount(pair)
    if any_size and "member" not in roles:
        if "entry" in roles:
            cure = "Pairs cannot describe a larger cluster that entered late as a whole."
            table.refuse(
                roles["entry"],
                (counts[pair] > 2) & (table.numbers(roles["entry"]) != 0),
                "is given for a cluster of three or more",
                cure,
            )
        return _all_pairs(pair, counts)
    cure = (
        "Each id needs exactly two rows. For incomplete pairs or larger clusters, use "
        "jb.Pairs.from_clusters, or read the file with from_clusters=True (--from-clusters)."
    )
    if any_size:
        cure = (
            f"{roles['member']!r} is read as the member's side, and only pairs have sides. To use "
            "it as a covariate, leave out member=."
        )
    elif counts.max() == 1:
        cure += " For competing risks in one row, name the column of causes with cause=."
    for wrong, fault in (
        (counts < 2 - any_size, "only one member"),
        (counts > 2, "more than two members"),
    ):
        if wrong.any():
            fault = f"has {fault} for id {legible(ids[wrong].tolist())},"
            table.refuse(roles["id"], wrong[pair], fault, cure)
    if "member" not in roles:
        if not options.row_order:
            raise _no_sides(table, roles)
        order = np.argsort(pair, kind="stable")
        by_order = (f"the first row of each {legible([roles['id']])}", "the second")
        return Rows(order[0::2], order[1::2], members=by_order)
    member, names = _members(table, roles["member"])
    twice = (np.bincount(pair, member) != 1) & (counts == 2)
    fault = f"is the same for both members of id {listing(ids[twice].tolist())},"
    table.refuse(roles["member"], twice[pair], fault, "Each pair needs one of each.")
    both = np.full((2, len(counts)), -1)
    both[member, pair] = np.arange(len(pair))
    first, second = np.where(both < 0, both[::-1], both)
    return Rows(first, second, (both[0] < 0, both[1] < 0), members=names)


def _no_sides(table: Table, roles: Roles) -> InputError:
    others = (name for name in table.columns if name not in roles.values())
    found = [repr(name) for name in others if _could_be_sides(table, roles["id"], name)]
    return InputError(
        f"No column says which of the two rows of each {roles['id']!r} is side 1. Name that column "
        f"with member= (--member){f'; it may be {listing(found)}' * bool(found)}. If the members "
        "come in no order, as twins do, pass from_clusters=True (--from-clusters). If the first "
        "row of each is side 1, pass row_order=True (--row-order)."
    )


def _all_pairs(cluster: np.ndarray, counts: np.ndarray) -> Rows:
    """Each member with every later one of its cluster, and a lone member with none."""
    order = np.argsort(cluster, kind="stable")
    size, ends = counts[cluster[order]], np.cumsum(counts)[cluster[order]]
    later = np.where(size == 1, 1, ends - 1 - np.arange(len(order)))
    check_count("The number of pairs within these clusters", later.sum(), 1, _MOST_PAIRS)
    first = np.repeat(np.arange(len(order)), later)
    step = 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    lone = size[first] == 1
    second = np.where(lone, first, first + step)
    # Lone members take the two sides in turn, so that each side has events.
    turn = np.cumsum(lone) % 2 == 0
    return Rows(
        order[first], order[second], (lone & turn, lone & ~turn), 1 / np.maximum(size[first] - 1, 1)
    )


def with_events_on_both_sides(rows: Rows, event: np.ndarray) -> Rows:
    """Pairs of members in no order, turned so that each side has events, as a fit needs.

    In a table that is sorted by its flags, all of them may otherwise fall on one side.
    """
    first, second = event[rows.first] & ~rows.unseen[0], event[rows.second] & ~rows.unseen[1]
    if first.any() and second.any():
        return rows
    turn = (first | second) & (np.cumsum(first | second) % 2 == 0)
    sides = np.where(turn, (rows.second, rows.first), (rows.first, rows.second))
    unseen = np.array(rows.unseen)
    unseen = np.where(turn, unseen[::-1], unseen)
    return Rows(sides[0], sides[1], (unseen[0], unseen[1]), rows.share)


def _members(table: Table, name: str) -> tuple[np.ndarray, tuple[str, str]]:
    """0 for each row of side 1 and 1 for each of side 2, and the sides in words."""
    member, levels = _codes(table, name, labels(table, name))
    if len(levels) != 2:
        # The rarest values are the likeliest slips, so the error points at their rows.
        counts = np.bincount(member)
        rare = counts[member] == counts.min()
        if len(levels) > 1:
            rare &= member != np.argmax(counts)
        fault = f"has the values {legible(levels.tolist())}, and must have two. See"
        table.refuse(name, rare, fault, "Give each side one label, or name another column.")
    texts = (f"{level:.15g}" if isinstance(level, float) else level for level in levels.tolist())
    first, second = (f"{legible([name])} = {legible([text])}" for text in texts)
    return member, (first, second)
