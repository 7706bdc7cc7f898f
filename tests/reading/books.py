"""Workbooks as spreadsheets write them, which openpyxl alone cannot."""

import io
import zipfile

import openpyxl

SHEET = "xl/worksheets/sheet1.xml"


def workbook(rows, *merges):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for merge in merges:
        # Cells under a merge keep their values, as LibreOffice lets them.
        book.active.merged_cells.add(merge)
    book.save(stream)
    return stream.getvalue()


def edited(content, change, part=SHEET):
    """With the XML of one part passed through `change`."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name).decode()) if name == part else old.read(name))
    return stream.getvalue()
