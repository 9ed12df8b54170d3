"""Excel workbooks. A sheet is written out as text, so that it is read exactly as a CSV file is."""

import csv
import io
import warnings
import zipfile
from pathlib import Path

from cornn_lightning.errors import InputError
from cornn_lightning.readers import text
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.names import choose
from cornn_lightning.readers.neurons import side_by_side
from cornn_lightning.readers.request import Request, listing, option, require
from cornn_lightning.readers.signals import Spikes, Traces
from cornn_lightning.readers.table import read_table


def sheets(path: Path) -> dict[str, str]:
    """Return each sheet that is not empty as tab-separated text. Formulas give their saved values."""
    openpyxl = require("openpyxl", "excel", "Excel workbooks")
    with zipfile.ZipFile(path) as archive:
        check_memory([sum(member.file_size for member in archive.infolist())], 2, "Unpacking the workbook")
    texts = {}
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some writers declare a wrong size, which would cut the sheet short
            rows = [[_spelled(cell) for cell in row] for row in sheet.iter_rows(values_only=True)]
            width = max(map(len, rows), default=0)
            if any(any(row) for row in rows):
                buffer = io.StringIO()
                csv.writer(buffer, delimiter="\t").writerows(row + [""] * (width - len(row)) for row in rows)
                texts[sheet.title] = buffer.getvalue()
    if not texts:
        raise InputError("Every sheet of the workbook is empty.")
    return texts


def _spelled(cell: object) -> str:
    if cell is None:
        return ""
    return str(int(cell)) if isinstance(cell, bool) else " ".join(str(cell).split())


def read(path: Path, request: Request) -> Traces | Spikes:
    texts = sheets(path)
    names = [choose(key, list(texts), f"{option('key')} is {key!r}") for key in request.keys]
    if not names:
        names = [name for name, content in texts.items() if _holds_numbers(content)] or list(texts)[:1]
        if len(names) > 1:
            raise InputError(f"Several sheets hold numbers: {listing(names, 30)}. Choose with {option('key')}.")
        if len(texts) > 1:
            request.note(f"Read the sheet {names[0]!r}; the others hold no table of numbers.")
    parts = [read_table(text.parse(texts[name], request, delimiter="\t"), request) for name in names]
    return side_by_side(names, parts, request)


def _holds_numbers(content: str) -> bool:
    try:
        data = text.parse(content, Request(decimal="."), delimiter="\t").data
    except InputError:
        # A table with one bad cell is still a table, and its error is the one to show.
        return sum(character.isdigit() for character in content[:10_000]) > 200
    numbers = data.select_dtypes("number").dropna(axis=1, how="all")
    return min(numbers.shape) >= 2
