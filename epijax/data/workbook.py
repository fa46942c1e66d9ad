"""The rows of one sheet of an xlsx workbook."""

import io
import warnings
import zipfile
from typing import TYPE_CHECKING

from epijax.data import limits
from epijax.data.cells import Kind, kind_of, to_text
from epijax.data.notes import Notes, listed, option
from epijax.runtime.errors import InputError, unknown_name

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


def read_sheet(content: bytes, sheet: str | None, notes: Notes) -> list[list[str]]:
    """The named sheet, or the only one that holds data, as rows of text."""
    import openpyxl  # slow to import, and most files are CSV

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check_bytes(sum(part.file_size for part in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return _rows(_choose_sheet(book, sheet, notes))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"The file is a damaged xlsx workbook, or another kind of zip file: {error}") from None


def _choose_sheet(book: "Workbook", name: str | None, notes: Notes) -> "ReadOnlyWorksheet":
    if name is not None:
        chosen = [sheet for sheet in book.worksheets if sheet.title.strip().casefold() == name.strip().casefold()]
        if not chosen:
            raise unknown_name("sheet", name, book.sheetnames)
    else:
        chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible" and _holds_data(sheet)]
        if len(chosen) > 1:
            names = listed([repr(sheet.title) for sheet in chosen])
            raise InputError(f"Several sheets hold data: {names}. Choose one with {option('sheet')}.")
    sheet = (chosen or book.worksheets)[0]
    if len(book.worksheets) > 1:
        notes.add(f"Read the sheet {sheet.title!r}.")
    return sheet


def _holds_data(sheet: "ReadOnlyWorksheet") -> bool:
    return sum(kind_of(cell) in (Kind.NUMBER, Kind.DATE) for row in _rows(sheet, 100) for cell in row[:50]) > 2


def _rows(sheet: "ReadOnlyWorksheet", most: int | None = None) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    rows, width = [], 0
    for row in sheet.iter_rows(max_row=most, values_only=True):
        width = max(width, len(row))
        rows.append([to_text(cell) for cell in row])
        limits.check_shape(len(rows), width)
    return rows
