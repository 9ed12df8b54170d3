"""Delimited text as people save it: find the encoding, the delimiter, the header and the rows of data."""

import codecs
import csv
import gzip
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers import numerals
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.names import names_a, time_unit_in
from cornn_lightning.readers.request import Request

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", "|", ",", " ")
_STATUSES = {"accepted", "rejected", "undecided"}
_SAMPLE_LINES = 30
_BYTES_PER_CHARACTER = 6


@dataclass
class Table:
    """Columns of data, labelled by position. The index holds line numbers, for messages.

    Attributes:
        names: The header, with "" for an empty cell; None if there is none.
        statuses: Inscopix's second header row.
    """

    data: pd.DataFrame
    names: list[str] | None = None
    statuses: list[str] | None = None


def decode(path: Path, request: Request) -> str:
    check_memory([path.stat().st_size], _BYTES_PER_CHARACTER, "Parsing this text", "Save it as .npy.")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = _unzipped(raw)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if encoding == "utf-8-sig" and max(even, odd) > 0.4 * len(raw[:2000]) > 10 * min(even, odd):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
        request.note("The text is not valid Unicode, so accents in names may be wrong. Numbers are not affected.")
    text = text.rstrip("\0\x1a")
    if "\0" in text or re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise InputError(
            "This is neither text nor a NumPy, MATLAB, HDF5, NWB or Excel file; it may be damaged. "
            "Export the activity in one of those formats."
        )
    return text


def _unzipped(raw: bytes) -> bytes:
    blocks: list[bytes] = []
    with gzip.open(io.BytesIO(raw)) as file:
        while block := file.read(1 << 24):
            blocks.append(block)
            check_memory([len(blocks), len(block)], _BYTES_PER_CHARACTER, "Unpacking this text")
    return b"".join(blocks)


def load(path: Path, request: Request) -> Table:
    return parse(decode(path, request), request)


def numbered_lines(text: str) -> dict[int, str]:
    """Return the lines that hold anything, by their number in the file."""
    lines = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    is_empty = re.compile(r"""[\s,;|"\u200b]*""").fullmatch
    return {number: line for number, line in enumerate(lines.split("\n"), start=1) if not is_empty(line)}


def split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [numerals.trimmed(cell) for cell in cells]


def _spread(lines: list[str]) -> list[str]:
    return lines[:: max(1, len(lines) // _SAMPLE_LINES)]


def find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that turns the lines into numbers best; among equals, the least ambiguous."""

    def score(delimiter: str) -> tuple[bool, float]:
        rows = [split(line[:2000], delimiter) for line in _spread(lines)]
        shares = sorted(sum(map(numerals.is_value, row)) / len(row) for row in rows)
        return 2 * sum(len(row) > 1 for row in rows) > len(rows), shares[len(shares) // 2]

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(share for splits, share in scores.values() if splits) if any(s for s, _ in scores.values()) else 0
    is_one_column = all(numerals.is_value(line.strip()) for line in _spread(lines)[1:]) and best < 1
    fitting = [mark for mark, (splits, share) in scores.items() if splits and share >= min(best, 0.5)]
    return "\t" if is_one_column or not fitting else fitting[0]


def parse(text: str, request: Request, delimiter: str | None = None) -> Table:
    lines = numbered_lines(text)
    if not lines:
        raise InputError("The file holds no text. Copy or export it again.")
    delimiter = delimiter or find_delimiter(list(lines.values()))
    sample = [split(line, delimiter) for line in _spread(list(lines.values()))]
    widths = Counter(len(row) for row in sample if any(map(numerals.is_value, row)))
    if not widths:
        raise InputError(f"Found no rows of numbers. The text begins {next(iter(lines.values()))[:60]!r}.")
    width = max(widths, key=lambda length: (widths[length], length))
    first = _first_data_line(lines, delimiter, [row for row in sample if len(row) == width])
    above = [line for number, line in lines.items() if number < first]
    names, statuses = _header(above, delimiter, width, request)
    width = max(width, len(names or ()))
    body = _body({number: line for number, line in lines.items() if number >= first}, above, request)
    body = _rectangular(body, delimiter, width, request)
    if names is None and text.count(f"\n{delimiter * (width - 1)}\n") and width > 1:
        request.assume("Rows of empty cells were skipped. If they are missing frames, write NaN in them.")
    decimal = request.decimal or numerals.decimal_mark(list(body.values()), delimiter)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # mixed columns are converted below
        data = pd.read_csv(
            io.BytesIO("\n".join(body.values()).encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width),
            index_col=False,
            decimal=decimal,
            skipinitialspace=True,
            skip_blank_lines=False,
            float_precision="round_trip",
        )
    if len(data) != len(body):
        raise InputError("A quotation mark is never closed, or a cell spans lines. Remove it from the table.")
    data.index = pd.Index(list(body))
    padding = [""] * width
    table = Table(data, names and (names + padding)[:width], statuses and (statuses + padding)[:width])
    table.data = numerals.with_numbers(data, table.names, decimal, request)
    return table


def _first_data_line(lines: dict[int, str], delimiter: str, sample: list[list[str]]) -> int:
    """Find the first line that has values where most lines have them, and no words there."""
    columns = list(zip(*sample, strict=True))
    numeric = [
        position
        for position, cells in enumerate(columns)
        if 2 * sum(map(numerals.is_value, cells)) >= max(1, sum(not numerals.is_missing(cell) for cell in cells))
    ]
    for number, line in lines.items():
        row = split(line, delimiter)
        cells = [row[position] for position in numeric if position < len(row)]
        n_values = sum(map(numerals.is_value, cells))
        n_words = sum(not numerals.is_missing(cell) for cell in cells) - n_values
        is_blank_corner = numeric[:1] == [0] and len(row) > 1 and not row[0] and _counts_up(row[1:])
        is_named_corner = bool(row) and _is_role(row[0]) and (0 in numeric or not names_a("time", row[0]))
        is_title = (line.lstrip()[0] in "#%" and not numerals.is_missing(row[0])) or 2 * len(row) <= len(columns)
        has_word_first = numeric[:1] == [0] and not (numerals.is_value(row[0]) or numerals.is_missing(row[0]))
        is_header = is_blank_corner or is_named_corner or has_word_first or n_words >= max(n_values, 1)
        if not (is_title or is_header) and (n_values or all(cells)):
            return number
    raise InputError("There is a header but no row of numbers below it. Copy or export the table again.")


def _is_role(cell: str) -> bool:
    return any(names_a(role, cell) for role in ("time", "counter", "neuron", "trial"))


def _counts_up(cells: list[str]) -> bool:
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError:
        return False
    is_counting = all(number.is_integer() for number in numbers) or len(numbers) > 8
    return is_counting and numbers == sorted(set(numbers))


def _header(
    above: list[str], delimiter: str, width: int, request: Request
) -> tuple[list[str] | None, list[str] | None]:
    """Return names and statuses from the lines above the data, the nearest of which is usually the header."""
    rows = [split(re.sub(r"^\s*[#%]\s+|^#(?=\w)", "", line), delimiter) for line in above]
    rows = [row for row in rows if len(row) >= width - 1 and 2 * sum(map(bool, row)) >= min(width, len(row))]
    # R leaves out the cell above the row names.
    rows = [["", *row] if len(row) == width - 1 else row for row in rows if any(row[1:]) or width == len(row) == 1]
    statuses = None
    if rows and {cell.lower() for cell in rows[-1][1:] if cell} <= _STATUSES and any(rows[-1][1:]):
        status_row = rows.pop()
        statuses = [cell.lower() or "undecided" for cell in status_row]
        names = rows.pop() if rows else [""] * width
        rows.append([status_row[0] or names[0], *names[1:]])
    elif len(rows) > 1 and len(set(rows[-1][1:])) <= 2 and len(set(rows[-2])) > len(set(rows[-1])):
        units = rows.pop()
        rows[-1] = [
            f"{name} ({unit})" if names_a("time", name) and time_unit_in(unit) else name
            for name, unit in zip(rows[-1], units + [""] * len(rows[-1]), strict=False)
        ]
    n_skipped = len(above) - bool(rows) - (statuses is not None)
    if n_skipped > 0:
        request.note(f"Skipped {n_skipped} lines above the data, beginning {above[0][:40]!r}.")
    return (rows[-1] if rows else None), statuses


def _body(lines: dict[int, str], above: list[str], request: Request) -> dict[int, str]:
    """Leave out comments, and headers that recur where files were joined."""
    headers = set(above)
    if recurring := [number for number, line in lines.items() if line in headers]:
        request.assume(f"The header recurs on line {recurring[0]} and was skipped there.")
    is_comment = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|NV)").match
    return {number: line for number, line in lines.items() if line not in headers and not is_comment(line)}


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
            raise InputError(
                f"Line {number} has {len(cells)} cells, but the table has {width} columns. Mend that line."
            )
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
