"""`read_pairs`: from a file or a data frame to `Pairs`."""

from __future__ import annotations

import os
from pathlib import Path

from jaxbiv.data.pairs import Pairs, pairs_from_columns
from jaxbiv.errors import check_names
from jaxbiv.progress import waiting
from jaxbiv.reading.columns import Frame
from jaxbiv.reading.files import MAX_BYTES, read_file
from jaxbiv.reading.roles import Options
from jaxbiv.reading.tables import read_frame


@waiting("Reading the data")
def read_pairs(
    source: str | os.PathLike[str] | Frame,
    *,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
    **options: object,
) -> Pairs:
    """Read pairs from a CSV, TSV or Excel file, or from a pandas, Polars or Arrow table.

    The headers decide the layout, whatever their case:

    - Wide, with a row for each pair: t1, event1, t2 and event2, or for intervals lower1, upper1,
      lower2 and upper2. It may have entry1 and entry2, or one entry for both sides.
    - Long, with a row for each unit: id and member, with time and event or with lower and upper.
      It may have entry. The sides are the two values of member, in sorted order.
    - With `risks="competing"`, also: time and cause, which is 1, 2, or 0 for a censored row.

    Each layout may have weights and cluster. All other columns become covariates. What could be
    read in two ways is refused, and so is a row of totals or means.

    Args:
        source: A file's path, or a data frame.
        sheet: The name of a workbook's sheet. Needed only if several hold a table.
        delimiter: The character between cells, or "tab". By default it is detected.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: A text file's encoding. UTF-8, UTF-16 and Windows-1252 are detected.
        max_bytes: The size of the largest file, or unpacked workbook, to read.
        **options: Any of these.

            - `t1`, `event1`, `lower1`, `upper1`, `entry1`, the same with 2, `id`, `member`, `time`,
              `event`, `lower`, `upper`, `entry`, `cause` and `weights`: the header of the column
              that has this role, as in `t1="age"`. In a wide table, `entry` serves both sides.
              Beside intervals, `event` flags those that hold an event, and a unit with no event
              is censored at its upper bound.
            - `cluster`: the header of a column that groups dependent pairs.
            - `event_value`: the flag, or a list of flags, that means an event. Not needed for 0/1,
              TRUE/FALSE or yes/no, unless the column is named for censoring, as CNSR is.
            - `censored_value`: the same for censoring. Needed if flags have three or more values.
            - `censored`: "right" (the default) or "left", which is what the flags mean.
            - `complete`: True if the times that have no flags, on one side or both, are observed.
            - `covariates`: the names of the columns to keep. The default is all. A column that is
              listed here is a plain covariate, even if its header is `entry` or `status`.
            - `signed`: True to allow times of 0 or less.
            - `risks`: "semi_competing" or "competing", as in those constructors of `Pairs`. By
              default they are detected where they are evident, and "none" turns that off.
            - `row_order`: True if the first row of each id is side 1, and the second side 2.
            - `from_clusters`: True for a long table with any number of members for each id, as in
              `Pairs.from_clusters`.

    Returns:
        One sample of `Pairs`. Those of a long table are sorted by id.

    Example:
        >>> with open("eyes.csv", "w") as file:
        ...     print("id,eye,years,blind", "5,L,1.5,yes", "5,R,4,no", sep="\\n", file=file)
        >>> data = jb.read_pairs("eyes.csv", member="eye", time="years", event="blind")
        >>> data.patterns()
        {('exact', 'right'): 1}
    """
    if decimal:
        check_names("decimal mark", [decimal], ".,")
    if isinstance(source, str | os.PathLike):
        columns = read_file(
            Path(source),
            Options.of(options),
            sheet=sheet,
            delimiter=delimiter,
            decimal=decimal,
            encoding=encoding,
            max_bytes=max_bytes,
        )
    else:
        columns = read_frame(source, Options.of(options), decimal=decimal)
    return pairs_from_columns(columns)
