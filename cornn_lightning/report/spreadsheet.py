"""Tables as CSV files in which a name is neither run as a formula nor turned into a date or a number."""

import os
import re
from typing import Any

from pandas import DataFrame

from cornn_lightning.atomic import atomic_path

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_CONVERTED = re.compile(
    rf"""[=+\-@'"].* | \#[a-z].*                              # formulas, quotes and error values
    | [($€£¥.]*\d[\d\s.,:/%()$€£¥-]*(e[+-]?\d+|\s[ap]|[ap]m)?       # numbers, dates and times
    | (?=.*\d)[\d\s./-]*{_MONTH}[\d\s.,/-]* | true | false""",
    re.IGNORECASE | re.VERBOSE,
)
_KEPT = re.compile(r"0|-?[1-9][0-9]{0,10}")  # whole numbers that are shown as they were written
_ROUGH = ("standard_error", "z", "same_frame")  # known to two digits at best


def write_table(table: DataFrame, path: str | os.PathLike[str], note: str | None = None) -> None:
    """Write a table of connections. A name that a spreadsheet would convert gets an apostrophe in front.

    A ``note`` stands in the first row of a last column, where it is seen and upsets no program that reads CSV.
    """
    # One format for a whole row is several times quicker than DataFrame.to_csv.
    forms, columns = [], []
    for name, column in table.items():
        if name in ("source", "target"):
            forms.append("%s")
            columns.append(column.map({each: _quoted(str(_as_text(each))) for each in column.unique()}).tolist())
        elif column.isna().all():
            forms.append("")
        else:
            forms.append("%d" if column.dtype.kind == "i" else "%.4g" if name in _ROUGH else "%.6g")
            columns.append(column.tolist())
    if note:
        forms.append("%s")
        columns.append([_quoted(note), *[""] * len(table)][: len(table)])
    # The byte-order mark is what makes Excel read the names as UTF-8.
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8-sig", errors="replace") as file:
        file.write(",".join([*table, *["note"] * bool(note)]) + "\n")
        file.write("".join(map((",".join(forms) + "\n").__mod__, zip(*columns, strict=True))))


def _quoted(cell: str) -> str:
    return '"{}"'.format(cell.replace('"', '""')) if re.search('[",]', cell) else cell


def _as_text(name: Any) -> Any:
    if not isinstance(name, str):
        return name if abs(name) < 10**15 else f"'{name}"
    name = "".join(character if character.isprintable() else " " for character in name)
    # Where the list separator is a semicolon, one in a name would start a new cell.
    name = re.sub(r";(?=\s*[=+@-])", ";'", name)
    return f"'{name}" if _CONVERTED.fullmatch(name.strip()) and not _KEPT.fullmatch(name) else name
