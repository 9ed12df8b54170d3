"""Delimited text as people save it: find the delimiter and the rows of data."""

import csv
import gzip
import io
import re
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Table
from cornn_lightning.readers.formats import header, numerals
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.request import Request, option

Lines = dict[int, str]
"""Lines by their numbers, from 1."""
# A header is too short to tell code pages apart, and a wrong one garbles only names.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_DELIMITERS = "\t;|, "  # the least ambiguous first
_SAMPLE_LINES, _SAMPLE_CELLS = 30, 2000


def decode(path: Path) -> str:
    check_memory([path.stat().st_size], 6, "Parsing this text", "Save it as .npy.")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        check_memory([int.from_bytes(raw[-4:], "little")], 6, "Unpacking this text")
        raw = gzip.decompress(raw)
    text = str(charset_normalizer.from_bytes(raw, threshold=1, cp_isolation=_ENCODINGS).best() or "")
    if raw and (not text or re.search("[\0-\x08\x0e-\x19]", text.rstrip("\0")[:4096])):
        raise InputError(
            "This is neither text nor a NumPy, MATLAB, HDF5, NWB, Parquet or Excel file. "
            "Export the activity in one of those formats."
        )
    return text.rstrip("\0\x1a")


def ragged_lines(text: str, request: Request) -> dict[str, np.ndarray] | None:
    """Return a vector for each line, by its name if it has one, if they differ in length and each rises."""
    cells = re.compile(r"[^\s,;\[\]\"]+").findall
    lines = [line for line in _lines(text)[0].values() if line.lstrip()[0] not in "#%"]
    lengths = Counter(len(cells(line)) for line in _spread(lines))
    if (
        len(lines) < 2
        or max(lengths.values()) > 0.6 * lengths.total()
        or max(lengths) < 8
        or request.time == "none"
    ):
        return None
    rows = [row for at, row in enumerate(map(cells, lines)) if row and (at or any(map(numerals.is_value, row)))]
    firsts = [row[0] for row in rows]
    is_numbered = all(map(str.isdigit, firsts)) and not all(row[-1].isdigit() for row in rows)
    is_named = len(set(firsts)) == len(firsts) and (is_numbered or not any(map(numerals.is_value, firsts)))
    with suppress(ValueError):
        found = {
            row[0].rstrip(":") if is_named else str(at): np.array(row[is_named:], float)
            for at, row in enumerate(rows)
        }
        return found if all((np.diff(vector) >= 0).all() for vector in found.values()) else None
    return None


def _lines(text: str) -> tuple[Lines, list[int]]:
    """Return the lines that hold anything, and the numbers of those that have only empty cells."""
    lines = (
        text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    )
    filled = {number: line for number, line in enumerate(lines, 1) if line.strip(' \t,;|"\xa0\u200b')}
    return filled, [
        number for number, line in enumerate(lines, 1) if number not in filled and line.strip(" \u200b")
    ]


def words(text: str) -> list[list[str]]:
    """Return the cells of a small table of labels."""
    lines = list(_lines(text)[0].values())
    delimiter = next((mark for mark in "\t;," if any(mark in line for line in lines[-2:])), "\t")
    return [_split(line, delimiter) for line in lines]


def _split(line: str, delimiter: str) -> list[str]:
    cells = csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True)
    return [numerals.trimmed(cell) for cell in next(cells, [])]


def _spread(lines: list[str]) -> list[str]:
    return lines[:: max(1, len(lines) // _SAMPLE_LINES)]


def _find_delimiter(lines: list[str], request: Request) -> str:
    """The first that turns half of most lines into values. csv.Sniffer trips over titles and decimal commas."""

    def share(delimiter: str) -> float:
        rows = [_split(line[:2000], delimiter) for line in _spread(lines)]
        return min(
            0.5, np.quantile([(len(row) > 1) * np.mean([*map(numerals.is_value, row)]) for row in rows], 0.6)
        )

    best, below = max(_DELIMITERS, key=share), lines[1:_SAMPLE_LINES]
    if best != "," or request.decimal == "." or not all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in below):
        return best
    if request.decimal is None and re.fullmatch(r"[^#%,\d-][^,]*", lines[0]):
        raise InputError(
            f"{lines[0]!r} names one column, so the commas below it may mark decimals. If they do, give "
            f"{option('decimal', ',')}; if they part two columns, {option('decimal', '.')}."
        )
    return "\t" if request.decimal else best


def parse(text: str, request: Request, delimiter: str | None = None) -> Table:
    lines, empty = _lines(text)
    if not (some := _spread(list(lines.values()))):
        raise InputError("The file holds no text. Copy or export it again.")
    delimiter = delimiter or _find_delimiter(list(lines.values()), request)
    sample = [_split(line, delimiter) for line in some]
    if not (widths := Counter(len(row) for row in sample if any(map(numerals.is_value, row)))):
        raise InputError(f"Found no rows of numbers. The text begins {some[0][:60]!r}.")
    width = max(widths, key=lambda length: (widths[length], length))
    sample = [row for row in sample if len(row) == width]
    if len(lines) == 1 and sum(not numerals.is_value(cell) for cell in sample[0][:3] if cell) > 2:
        raise InputError(
            "The file is one line of names and numbers, so its line breaks were lost. Export it again."
        )
    rows = ((number, _split(line, delimiter)) for number, line in lines.items())
    first = header.first_data_line(rows, sample, len(lines) > width, request)
    above = {number: line for number, line in lines.items() if number < first}
    names, statuses, periods = _heading(list(above.values()), delimiter, width, request)
    body = _body(lines, above, sample, delimiter, request)
    data = _cells(body, names, delimiter, max(width, len(names or ())), request)
    empty = [number for number in empty if (max(above) if names else first) < number < data.index[-1]]
    if empty and not _has_row_labels(data, names):
        request.assume(f"{len(empty)} rows of empty cells (first: line {empty[0]}) were read as missing values.")
        data = data.reindex(data.index.union(empty))
    kept = _used_columns(data, names, sample[-1], request)
    names, statuses = (row and [row[at] if at < len(row) else "" for at in kept] for row in (names, statuses))
    data = data if len(kept) == data.shape[1] else data[kept].set_axis(range(len(kept)), axis=1)
    return Table(data, names, statuses, periods)


def _heading(above: list[str], delimiter: str, width: int, request: Request) -> tuple[Any, Any, dict[str, float]]:
    """Return the ``names``, ``statuses`` and ``periods`` of `Table`."""
    rows = [_split(re.sub(r"^\s*[#%]\s+|^#(?=\w)", "", line), delimiter) for line in above]
    names, statuses = header.column_names(rows, width, request)
    comments = [line for line, row in zip(above, rows, strict=True) if not names or row[1:] != names[1:]]
    if delimiter == " " and names and len(names) > width:
        names = re.split(r"\s{2,}", above[-1].strip("#% "))
        if len(names) != width:
            raise InputError(f"The header has more words than the {width} columns. Quote names that have spaces.")
    return names, statuses, header.stated_periods(comments)


def _has_row_labels(data: pd.DataFrame, names: list[str] | None) -> bool:
    """Whether a time, a count or a word says what each row is, so that an empty one is only a spacer."""
    if any(dtype.kind not in "biuf" for dtype in data.dtypes) or any(names_a("time", own) for own in names or ()):
        return True
    return bool((data.iloc[:_SAMPLE_LINES].astype(float).diff().iloc[1:] > 0).all().any())


def _body(lines: Lines, above: Lines, sample: list[list[str]], delimiter: str, request: Request) -> Lines:
    """Leave out comments, headers that recur where files were joined, and last lines that are unlike the rest."""
    headers = {line for line in above.values() if any(map(str.isalpha, line))}
    body = {number: line for number, line in lines.items() if number not in above}
    if recurring := [number for number, line in body.items() if line in headers]:
        request.assume(f"The header recurs on line {recurring[0]} and was skipped there.")
    is_comment = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|NV)").match
    body = {number: line for number, line in body.items() if line not in headers and not is_comment(line)}
    footer = 0
    while len(body) > 1 and _is_footer(_split(next(reversed(body.values())), delimiter), sample):
        footer, _ = body.popitem()
    if footer:
        request.assume(f"The lines from {footer} on are a footer or were cut short, and were left out.")
    return body


def _is_footer(row: list[str], sample: list[list[str]]) -> bool:
    """Whether a line is short, or a total, or unlike most begins with a word and lacks some of their numbers."""
    if len(row) < len(sample[0]) or re.match(r"(?i)(total|sum|mean|average)\b", row[0]):
        return True
    if not numerals.is_word(row[0]) or 2 * sum(numerals.is_word(own[0]) for own in sample) > len(sample):
        return False
    pairs = zip(sample[len(sample) // 2], row, strict=False)
    return any(numerals.is_value(usual) and not re.match(r"(?i)[-+.\d]|nan", cell) for usual, cell in pairs)


def _cells(lines: Lines, names: list[str] | None, delimiter: str, width: int, request: Request) -> pd.DataFrame:
    # Where all cells are plain numbers, NumPy keeps every digit and is not slowed by many columns.
    with suppress(ValueError):
        numbers = np.loadtxt(lines.values(), delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
        if request.decimal != ",":
            return pd.DataFrame(numbers, index=list(lines), columns=range(width), copy=False)
    _check_widths(lines, delimiter, width, request)
    marked = [line for line in lines.values() if "," in line and (delimiter != "," or '"' in line)]
    cells = [cell for line in _spread(marked) for cell in _split(line, delimiter)[:_SAMPLE_CELLS]]
    decimal = request.decimal or (numerals.decimal_mark(cells, delimiter) if cells else ".")
    with warnings.catch_warnings(action="ignore"):  # about mixed columns, and empty cells beyond the last
        data = pd.read_csv(
            io.BytesIO("\n".join(lines.values()).encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width),
            index_col=False,
            decimal=decimal,
            skipinitialspace=True,
        )
    if len(data) != len(lines):
        raise InputError("A quotation mark is never closed, or a cell spans lines. Remove it from the table.")
    return numerals.with_numbers(data.set_axis(list(lines)), names, decimal)


def _check_widths(lines: Lines, delimiter: str, width: int, request: Request) -> None:
    """pandas would fill short lines and cut long ones in silence."""
    counts = {}
    for number, line in lines.items():
        is_plain = '"' not in line and delimiter != " "
        count = counts[number] = line.count(delimiter) + 1 if is_plain else len(_split(line, delimiter))
        if count > width:
            if any(_split(line, delimiter)[width:]):
                raise InputError(f"Line {number} has {count} cells, but the table has {width} columns. Mend it.")
            lines[number] = line.rstrip(delimiter + " ")
    usual = min(width, Counter(counts.values()).most_common(1)[0][0])
    if short := [number for number, count in counts.items() if count < usual]:
        if delimiter == " ":
            raise InputError(f"Line {short[0]} has fewer than {width} cells. Write NaN for missing values.")
        request.assume(f"{len(short)} lines (first: {short[0]}) end early; their last cells are missing values.")


def _used_columns(data: pd.DataFrame, names: list[str] | None, example: list[str], request: Request) -> np.ndarray:
    """All but the blank ones. One that is under a name, amid data or spelled out as NaN is a neuron."""
    is_used = data.notna().any().to_numpy(copy=True)
    for row in (example, names or []):
        is_used[: len(row)] |= np.array(row, str) != ""
    if names is None:
        is_used = np.maximum.accumulate(is_used) & np.maximum.accumulate(is_used[::-1])[::-1]
        if not is_used.all():
            request.assume("Blank columns at the edge were left out. If they are neurons, write NaN in them.")
    return np.flatnonzero(is_used)
