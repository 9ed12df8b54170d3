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


def write_table(table: DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table of connections. A name that a spreadsheet would convert gets an apostrophe in front."""
    table = table.copy()
    for column in ("source", "target"):
        table[column] = table[column].map({name: _as_text(name) for name in table[column].unique()})
    with atomic_path(path) as scratch:
        # The byte-order mark is what makes Excel read the names as UTF-8.
        table.to_csv(scratch, index=False, float_format="%.6g", encoding="utf-8-sig", errors="replace")


def _as_text(name: Any) -> Any:
    if not isinstance(name, str):
        return name if abs(name) < 10**15 else f"'{name}"
    name = "".join(character if character.isprintable() else " " for character in name)
    # Where the list separator is a semicolon, one in a name would start a new cell.
    name = re.sub(r";(?=\s*[=+@-])", ";'", name)
    return f"'{name}" if _CONVERTED.fullmatch(name.strip()) and not _KEPT.fullmatch(name) else name
