"""`read_pairs`: from a file or a data frame to `Pairs`."""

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
    """Read a CSV, TSV or Excel file, or a pandas or Polars data frame.

    A wide table has the columns t1, event1, t2, event2, or lower1, upper1, lower2, upper2, and may
    have entry1, entry2 and weights. A long one has id and time, event, or lower, upper, and may
    have member, entry and weights. An option of the same name gives a column's own header, as in
    `t1="age"`. Competing risks may also have the columns time and cause. All other columns
    become covariates.

    Args:
        sheet, delimiter, decimal, encoding: These are detected, unless the file is ambiguous.
        **options: Besides the columns: `event_value` and `censored_value`, the flags' values;
            `censored="left"`, for flags that mean left censoring; `complete=True`, for times with
            no flags; `covariates`, the columns to keep; `signed=True`, for times <= 0; `risks`,
            "semi_competing" or "competing", as in those constructors of `Pairs`; `cluster`, a
            column that groups the pairs; and `from_clusters=True`, for a long table with any
            number of members for each id, as in `Pairs.from_clusters`.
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
