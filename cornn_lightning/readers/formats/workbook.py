"""Excel workbooks. A sheet is written out as text, so that it is read exactly as a CSV file is."""

import warnings
import zipfile
from functools import partial
from pathlib import Path

import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents
from cornn_lightning.readers.formats import text
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.names import matching
from cornn_lightning.readers.request import Request, require


def sheets(path: Path) -> dict[str, str]:
    """Return each sheet that is not empty as tab-separated text. Formulas give their saved values."""
    require("openpyxl", "excel", "Excel workbooks")
    with zipfile.ZipFile(path) as archive:
        check_memory([sum(member.file_size for member in archive.infolist())], 2, "Unpacking the workbook")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        found = pd.read_excel(file, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    texts = {
        name: cells.map(lambda cell: " ".join(str(cell).split())).to_csv(sep="\t", header=False, index=False)
        for name, cells in found.items()
        if not cells.empty
    }
    if not texts:
        raise InputError("Every sheet of the workbook is empty.")
    return texts


def load(path: Path, request: Request) -> Contents:
    """Unless ``key`` names them, sheets that hold no table of numbers are not offered."""
    texts = sheets(path)
    request.found |= {name: f"the sheet {name!r}" for name in texts}
    names = [name for key in request.keys for name in matching(key, list(texts))]
    names = names or [name for name in texts if _holds_numbers(texts[name])] or list(texts)[:1]
    return Contents(tables={name: partial(text.parse, texts[name], request, "\t") for name in names})


def _holds_numbers(content: str) -> bool:
    try:
        data = text.parse(content, Request(decimal="."), delimiter="\t").data
    except InputError:
        # A table with one bad cell is still a table, and its error is the one to show.
        return sum(character.isdigit() for character in content[:10_000]) > 200
    numbers = data.select_dtypes("number").dropna(axis=1, how="all")
    return min(numbers.shape) >= 2
