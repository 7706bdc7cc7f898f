"""`summary.csv` and `tests.csv`, which describe all that a study's folder holds."""

import io
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from jaxbiv import export
from jaxbiv.errors import InputError, warn
from jaxbiv.files import check_replaceable, write_atomically
from jaxbiv.studies.reading import StoredStudy
from jaxbiv.studies.store import SUMMARY, TESTS

_COUNTS = ["used", "failed"]
# The columns that each table has had in every release.
_ALWAYS = {
    SUMMARY: {"estimator", "parameter", "bias_mcse", "empirical_se_mcse", *_COUNTS},
    TESTS: {"test", "rejection", "rejection_mcse", *_COUNTS},
}


def _headers(stream: BinaryIO) -> set[str]:
    return set(pd.read_csv(stream, nrows=0).columns)


def _replicates(stream: BinaryIO) -> float:
    return pd.read_csv(stream, usecols=_COUNTS).to_numpy(float, na_value=0).sum()


def _write(path: Path, content: bytes) -> None:
    """Only an earlier table is replaced: not one of more replicates, nor one with added columns."""
    own, larger = _headers(io.BytesIO(content)), False

    def is_earlier(stream: BinaryIO) -> bool:
        nonlocal larger
        if content.startswith(stream.read(len(content) + 1)):
            return True
        stream.seek(0)
        if not (headers := _headers(stream)) >= _ALWAYS[path.name]:
            return False
        stream.seek(0)
        larger = _replicates(stream) > _replicates(io.BytesIO(content))
        return larger or headers <= own

    check_replaceable(path, "this study's table", is_earlier)
    if not larger:
        write_atomically(path, content)


def write_tables(whole: StoredStudy) -> None:
    """Every replicate is stored by now, so a table that cannot be written does not end the run."""
    for name, table in whole.tables_to_store().items():
        path, content = whole.folder / name, export.csv(table)
        try:
            if not (path.is_file() and path.stat().st_size == len(content)) or (
                path.read_bytes() != content
            ):
                _write(path, content)
        except InputError:
            warn(
                f"{path} is not a table as this study writes it, so it is kept, and the study's "
                "own is not written. Rename it, and run the same command again."
            )
        except (PermissionError, IsADirectoryError):
            warn(
                f"{path} could not be written, and is out of date. Close any program that has it "
                "open, such as Excel, and run the same command again. Every replicate is stored."
            )
