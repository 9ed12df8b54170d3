"""Delimited text as people save it: find the delimiter and the rows of data."""

import csv
import gzip
import io
import json
import re
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Table
from cornn_lightning.readers.formats import header, numerals
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.request import Request

_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DELIMITERS = ("\t", ";", "|", ",", " ")
_CELL = re.compile(r"[^\s,;\[\]\"]+")
_SAMPLE_LINES, _SAMPLE_CELLS, _LONGEST_FOOTER = 30, 2000, 60
_BYTES_PER_CHARACTER = 6


def decode(path: Path, request: Request) -> str:
    check_memory([path.stat().st_size], _BYTES_PER_CHARACTER, "Parsing this text", "Save it as .npy.")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        check_memory([int.from_bytes(raw[-4:], "little")], _BYTES_PER_CHARACTER, "Unpacking this text")
        raw = gzip.decompress(raw)
    text = raw.decode(json.detect_encoding(raw), "surrogateescape").rstrip("\0\x1a")
    if not text.isascii() and text != (text := text.translate(_WINDOWS)):
        request.assume("The text is not Unicode and was read as Windows-1252. Only names can be wrong for that.")
    if "\0" in text or re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise InputError(
            "This is neither text nor a NumPy, MATLAB, HDF5, NWB, Parquet or Excel file. "
            "Export the activity in one of those formats."
        )
    return text


def ragged_lines(text: str, request: Request) -> dict[str, np.ndarray] | None:
    """Return a vector for each line, if the lines differ in length and each is in rising order.

    A line may begin with its name.
    """
    lines = _filled(_lines(text))
    sample = [_CELL.findall(line) for line in _spread(list(lines.values()))]
    lengths = Counter(map(len, sample))
    if len(sample) < 2 or max(lengths.values()) > 0.6 * len(sample) or max(lengths) < 8 or request.time == "none":
        return None
    rows = [_CELL.findall(line) for line in lines.values() if not line.lstrip().startswith(("#", "%"))]
    rows = [row for at, row in enumerate(rows) if row and (at or any(map(numerals.is_value, row)))]
    firsts = [row[0] for row in rows]
    is_numbered = all(map(str.isdigit, firsts)) and not all(row[-1].isdigit() for row in rows)
    is_named = len(set(firsts)) == len(firsts) and (is_numbered or not any(map(numerals.is_value, firsts)))
    names = [first.rstrip(":") if is_named else str(place) for place, first in enumerate(firsts)]
    try:
        vectors = {name: np.array(row[is_named:], float) for name, row in zip(names, rows, strict=True)}
    except ValueError:
        return None
    return vectors if all((np.diff(vector) >= 0).all() for vector in vectors.values()) else None


def _lines(text: str) -> list[str]:
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _filled(lines: list[str]) -> dict[int, str]:
    is_empty = re.compile(r"""[\s,;|"\u200b]*""").fullmatch
    return {number: line for number, line in enumerate(lines, start=1) if not is_empty(line)}


def words(text: str) -> list[list[str]]:
    """Return the cells of a small table of labels."""
    lines = list(_filled(_lines(text)).values())
    delimiter = next((mark for mark in "\t;," if any(mark in line for line in lines[-2:])), "\t")
    return [split(line, delimiter) for line in lines]


def split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [numerals.trimmed(cell) for cell in cells]


def _spread(lines: list[str]) -> list[str]:
    return lines[:: max(1, len(lines) // _SAMPLE_LINES)]


def _find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that turns the lines into numbers best; among equals, the least ambiguous."""

    def score(delimiter: str) -> tuple[bool, float]:
        rows = [split(line[:2000], delimiter) for line in _spread(lines)]
        shares = sorted(sum(map(numerals.is_value, row)) / len(row) for row in rows)
        return 2 * sum(len(row) > 1 for row in rows) > len(rows), shares[len(shares) // 2]

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max((share for splits, share in scores.values() if splits), default=0)
    is_one_column = all(numerals.is_value(line.strip()) for line in _spread(lines)[1:]) and best < 1
    fitting = [mark for mark, (splits, share) in scores.items() if splits and share >= min(best, 0.5)]
    return "\t" if is_one_column or not fitting else fitting[0]


def parse(text: str, request: Request, delimiter: str | None = None) -> Table:
    every_line = _lines(text)
    lines = _filled(every_line)
    if not lines:
        raise InputError("The file holds no text. Copy or export it again.")
    delimiter = delimiter or _find_delimiter(list(lines.values()))
    lines = _without_appendix(lines, delimiter, request)
    sample = _usual_rows(list(lines.values()), delimiter)
    width = len(sample[0])
    if len(lines) == 1 and sum(not numerals.is_value(cell) for cell in sample[0][:3] if cell) > 2:
        raise InputError(
            f"The file is one line of {width} cells, names and then numbers, so its line breaks were lost. "
            "Export it again, or put a line break after each row."
        )
    rows = ((number, split(line, delimiter)) for number, line in lines.items())
    first = header.first_data_line(rows, sample, len(lines) > width, request)
    above = [line for number, line in lines.items() if number < first]
    uncommented = [split(re.sub(r"^\s*[#%]\s+|^#(?=\w)", "", line), delimiter) for line in above]
    names, statuses = header.column_names(uncommented, width, request)
    if delimiter == " " and names and len(names) > width:
        names = re.split(r"\s{2,}", above[-1].strip("#% "))
        if len(names) != width:
            raise InputError(f"The header has more words than the {width} columns. Quote names that have spaces.")
    width = max(width, len(names or ()))
    body = _body({number: line for number, line in lines.items() if number >= first}, above, request)
    body = _rectangular(body, delimiter, width, request)
    marked = [line for line in body.values() if "," in line and (delimiter != "," or '"' in line)]
    cells = [cell for line in _spread(marked) for cell in split(line, delimiter)[:_SAMPLE_CELLS]]
    decimal = request.decimal or (numerals.decimal_mark(cells, delimiter) if cells else ".")
    names, statuses = (row and (row + [""] * width)[:width] for row in (names, statuses))
    data = numerals.with_numbers(_cells(body, delimiter, width, decimal), names, decimal, request)
    below = max(number for number in lines if number < first) + 1 if names else first
    empty = [n for n in range(below, data.index[-1]) if n not in lines and every_line[n - 1].strip(" \u200b")]
    if empty and not _has_row_labels(data, names):
        request.assume(f"{len(empty)} rows of empty cells (first: line {empty[0]}) were read as missing values.")
        data = data.reindex(data.index.union(empty))
    comments = [line for line, row in zip(above, uncommented, strict=True) if not names or row[1:] != names[1:]]
    return _without_spacing(Table(data, names, statuses, header.stated_periods(comments)), sample[-1], request)


def _has_row_labels(data: pd.DataFrame, names: list[str] | None) -> bool:
    """Whether a time, a count or a word says what each row is, so that an empty one is only a spacer."""
    if any(dtype.kind not in "biuf" for dtype in data.dtypes) or any(names_a("time", own) for own in names or ()):
        return True
    return bool((data.iloc[:_SAMPLE_LINES].astype(float).diff().iloc[1:] > 0).all().any())


def _without_appendix(lines: dict[int, str], delimiter: str, request: Request) -> dict[int, str]:
    """Leave out a short block of settings that stands below the data, after an empty line and a title."""
    for number in list(lines)[max(len(lines) - _LONGEST_FOOTER, len(lines) // 2 + 1) :]:
        cells = [] if number - 1 in lines else [cell for cell in split(lines[number], delimiter) if cell]
        are_words = (line.lstrip('" ')[0].isalpha() for later, line in lines.items() if later > number)
        if len(cells) == 1 and not numerals.is_value(cells[0]) and all(are_words):
            request.assume(f"The lines from {number} on, under {cells[0]!r}, are not data and were left out.")
            return {earlier: line for earlier, line in lines.items() if earlier < number}
    return lines


def _usual_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """Return a sample of the rows that hold values and have the commonest number of cells."""
    rows = [split(line, delimiter) for line in _spread(lines)]
    widths = Counter(len(row) for row in rows if any(map(numerals.is_value, row)))
    if not widths:
        raise InputError(f"Found no rows of numbers. The text begins {lines[0][:60]!r}.")
    width = max(widths, key=lambda length: (widths[length], length))
    return [row for row in rows if len(row) == width]


def _cells(lines: dict[int, str], delimiter: str, width: int, decimal: str) -> pd.DataFrame:
    if decimal == ".":
        # Where all cells are plain numbers, NumPy keeps every digit and is not slowed by many columns.
        with suppress(ValueError):
            numbers = np.loadtxt(lines.values(), delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
            return pd.DataFrame(numbers, index=list(lines), columns=range(width), copy=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # mixed columns are converted afterwards
        data = pd.read_csv(
            io.BytesIO("\n".join(lines.values()).encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width),
            index_col=False,
            decimal=decimal,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    if len(data) != len(lines):
        raise InputError("A quotation mark is never closed, or a cell spans lines. Remove it from the table.")
    return data.set_axis(list(lines))


def _without_spacing(table: Table, example: list[str], request: Request) -> Table:
    """Drop blank columns. One that is under a name, amid data or spelled out as NaN is a neuron."""
    is_used = table.data.notna().any().to_numpy(copy=True)
    is_used[: len(example)] |= np.array(example) != ""
    if table.names is None:
        keep = np.maximum.accumulate(is_used) & np.maximum.accumulate(is_used[::-1])[::-1]
        if not keep.all():
            request.assume("Blank columns at the edge were left out. If they are neurons, write NaN in them.")
    else:
        keep = is_used | (np.array(table.names) != "")
    if keep.all():
        return table
    kept = np.flatnonzero(keep)
    names, statuses = (row and [row[position] for position in kept] for row in (table.names, table.statuses))
    return Table(table.data.iloc[:, kept].set_axis(range(len(kept)), axis=1), names, statuses, table.periods)


def _body(lines: dict[int, str], above: list[str], request: Request) -> dict[int, str]:
    """Leave out comments, headers that recur where files were joined, and totals at the end."""
    headers = {line for line in above if any(map(str.isalpha, line))}
    if recurring := [number for number, line in lines.items() if line in headers]:
        request.assume(f"The header recurs on line {recurring[0]} and was skipped there.")
    is_comment = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|NV)").match
    body = {number: line for number, line in lines.items() if line not in headers and not is_comment(line)}
    is_total = re.compile(r'[\s"]*(total|sum|mean|average)\b', re.IGNORECASE).match
    while len(body) > 1 and is_total(body[last := next(reversed(body))]):
        request.assume(f"Line {last} sums up the table and was left out.")
        del body[last]
    return body


def _rectangular(lines: dict[int, str], delimiter: str, width: int, request: Request) -> dict[int, str]:
    """Check the number of cells on each line, since the parser would fill short ones in silence."""
    counts = {}
    for number, line in lines.items():
        if '"' in line:
            counts[number] = len(split(line, delimiter))
        else:
            counts[number] = len(line.split()) if delimiter == " " else line.count(delimiter) + 1
    for number in [number for number, count in counts.items() if count > width]:
        cells = split(lines[number], delimiter)
        if any(cells[width:]):
            raise InputError(f"Line {number} has {len(cells)} cells, but the table has {width} columns. Mend it.")
        lines[number] = lines[number].rstrip(delimiter + " ")
    usual = Counter(counts.values()).most_common(1)[0][0]
    short = [number for number, count in counts.items() if count < min(width, usual)]
    while short and short[-1] == next(reversed(lines)):
        request.assume(f"Line {short[-1]} is a footer or was cut short, and was left out.")
        del lines[short.pop()]
    if short and delimiter == " ":
        raise InputError(f"Line {short[0]} has fewer than {width} cells. Write NaN for missing values.")
    if short:
        request.assume(f"{len(short)} lines (first: {short[0]}) end early; their last cells are missing values.")
    return lines
