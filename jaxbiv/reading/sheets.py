"""What openpyxl does not tell of a sheet as it streams the values: merges, and missing results."""

from typing import IO, NamedTuple
from xml.etree.ElementTree import iterparse

# The last row that Excel has. openpyxl would count up to any number that a file states.
_LAST_ROW = 2**20


class Merge(NamedTuple):
    """Rows count from 1, as the sheet shows them, and columns from 0."""

    rows: range
    columns: range
    name: str


class Outline(NamedTuple):
    merges: list[Merge]
    #: By row and column, the text of each formula that has no stored result.
    uncalculated: dict[int, dict[int, str]]


def outline(source: IO[bytes], stale: bool) -> Outline:
    """From a sheet's XML. A workbook is `stale` if it asks to be recalculated when it is opened."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    found = Outline([], {})
    zeros: list[tuple[int, int, str]] = []
    row, calculated = 0, False
    for _, element in iterparse(source):
        space, _, tag = element.tag.rpartition("}")
        if tag == "mergeCell":
            name = element.attrib["ref"]
            left, top, right, bottom = range_boundaries(name)
            found.merges.append(Merge(range(top, bottom + 1), range(left - 1, right), name))
        if tag != "row" or "spreadsheetml" not in space:
            continue
        previous, row, column = row, int(float(element.get("r", row + 1))), -1
        if not previous < row <= _LAST_ROW:
            raise ValueError(f"row {row} follows row {previous}")
        for cell in element:
            column = coordinate_to_tuple(place)[1] - 1 if (place := cell.get("r")) else column + 1
            formula, value = cell.findtext(space + "}f"), cell.findtext(space + "}v")
            if formula is None:
                continue
            # A result that is empty text, as from =IF(..., ""), has the type of text.
            is_text = cell.get("t") == "inlineStr" or (cell.get("t") == "str" and value is not None)
            if value == "0":
                zeros.append((row, column, f"={formula}"))
            elif value or is_text:
                calculated = True
            else:
                found.uncalculated.setdefault(row, {})[column] = f"={formula}"
        element.clear()
    if stale and not calculated:
        # XlsxWriter stores 0 as the result of every formula.
        for row, column, text in zeros:
            found.uncalculated.setdefault(row, {})[column] = text
    return found
