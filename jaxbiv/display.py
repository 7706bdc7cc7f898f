"""Results as text for a terminal, and as HTML for a notebook, from one list of parts."""

import html
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar, TypeAlias

from jaxbiv.export import cell_texts, has_labels, table_text, to_latex
from jaxbiv.public import Public

if TYPE_CHECKING:
    import pandas as pd

#: A line of text, or a table. An empty line parts paragraphs. A table's index is shown unless it
#: merely counts the rows.
Part: TypeAlias = "str | pd.DataFrame"


class Prose(str):
    """A line that may be long, which a terminal gets wrapped."""


def as_text(parts: Iterable[Part]) -> str:
    def text(part: Part) -> str:
        if isinstance(part, Prose):
            return textwrap.fill(part, 90)
        return part if isinstance(part, str) else table_text(part, has_labels(part))

    return "\n".join(map(text, parts)).rstrip()


def _html_table(table: "pd.DataFrame") -> str:
    bare = cell_texts(table).rename_axis(index=[None] * table.index.nlevels)
    return bare.to_html(index=has_labels(table), border=0, sparsify=False, justify="right")


def as_html(parts: Iterable[Part]) -> str:
    """All text is escaped, so the names of users' columns and levels cannot act as markup."""
    blocks: list[str] = []
    lines: list[str] = []
    for part in (*parts, ""):
        if isinstance(part, str) and part:
            lines.append(html.escape(part))
            continue
        if lines:
            blocks.append(f"<p>{'<br>'.join(lines)}</p>")
            lines = []
        if not isinstance(part, str):
            blocks.append(_html_table(part))
    # A notebook would set the text between two dollar signs as mathematics, unless they lie in
    # different elements.
    return '<div class="jaxbiv">' + "\n".join(blocks).replace("$", "<span>$</span>") + "</div>"


class Displayed(Public):
    """Prints its `_parts`, and shows them as tables in a notebook."""

    def _parts(self) -> list[Part]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())


class Tabulated(Displayed):
    """A result that a paper would give as a table."""

    _public: ClassVar[tuple[str, ...]] = ("to_frame", "to_latex")

    def to_frame(self) -> "pd.DataFrame":
        raise NotImplementedError

    def to_latex(self, decimals: int = 3) -> str:
        """The table of `to_frame`, for a paper.

        Args:
            decimals: How many to show, as in `jaxbiv.to_latex`.

        Returns:
            A `tabular` that needs the booktabs package.
        """
        return to_latex(self.to_frame(), decimals)
