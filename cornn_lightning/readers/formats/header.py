"""Where the numbers of a text table begin, and what the lines above them call its columns."""

import re
from collections.abc import Iterable

from cornn_lightning.errors import InputError
from cornn_lightning.readers.formats.numerals import is_missing, is_value, is_word
from cornn_lightning.readers.names import names_a, time_unit_in
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request

Row = list[str]

_STATUSES = {"accepted", "rejected", "undecided"}
_SAMPLE_COLUMNS = 40
_HOLDS_A_NUMBER = re.compile(r"(?<!\w)\d").search
_DASHES = re.compile(r"[-\u2013\u2014]*").fullmatch
_SETTING = re.compile(r"""([^\W\d][\w ()\[\]]{0,40}?)[ \t:=,;"]+(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?) ?([^\W\d]*)""")


def first_data_line(rows: Iterable[tuple[int, Row]], sample: list[Row], is_tall: bool, request: Request) -> int:
    """Find the first line that has values where the ``sample`` of lines has them, and is no header."""
    width = len(sample[0])
    looked_at = sorted({*range(min(width, 4)), *range(0, width, max(1, width // _SAMPLE_COLUMNS))})
    columns = {at: [row[at] for row in sample if not is_missing(row[at])] for at in looked_at}
    numeric = [at for at, cells in columns.items() if 2 * sum(map(is_value, cells)) >= max(1, len(cells))]
    has_header = is_below_names = False
    for number, row in rows:
        is_comment = row[0][:1] in ("#", "%") and not is_missing(row[0])
        is_rule = has_header and any(row) and all(_DASHES(cell) for cell in row)  # or units, where there are none
        if is_comment or is_rule or 2 * len(row) <= width:
            continue
        cells = [row[position] for position in numeric if position < len(row)]
        has_blank_corner = not row[0] and len(row) > 1 and _rises(row[1:])
        if _has_words(row, cells, is_first_numeric=0 in numeric):
            if is_below_names and len(row) == width and any(map(_HOLDS_A_NUMBER, cells)):
                shown = " ".join(row[:4])
                request.assume(f"Line {number}, {shown!r}, has words among its numbers and was left out.")
            has_header, is_below_names = True, is_below_names or any(map(_names_a_role, row[:_SAMPLE_COLUMNS]))
        elif not has_header and (has_blank_corner or (is_tall and _are_ids(row, sample))):
            has_header = True
            if row[0]:
                request.assume(f"The whole numbers on line {number} were taken as a header, not as a frame.")
        elif all(cells) or any(map(is_value, cells)):
            return number
    raise InputError("There is a header but no row of numbers below it. Copy or export the table again.")


def _names_a_role(cell: str) -> bool:
    return names_a("time,counter,neuron,trial", cell)


def _is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdigit()


def _has_words(row: Row, cells: Row, is_first_numeric: bool) -> bool:
    values = [cell for cell in cells if is_value(cell)]
    if sum(map(is_word, cells)) >= max(len(values), 1):
        return True
    if not is_word(row[0]):
        return False
    if _names_a_role(row[0]):
        # Above labels, "time" names the first row of a table that has a neuron in each row.
        return is_first_numeric or not names_a("time", row[0])
    # A word before a full row of measurements is a faulty cell, which is reported later.
    return is_first_numeric and (len(values) < len(cells) - 1 or all(map(_is_whole, values)) or _rises(row[1:]))


def _rises(cells: Row) -> bool:
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return numbers == sorted(set(numbers)) and (len(numbers) > 8 or all(map(_is_whole, cells)))


def _are_ids(row: Row, sample: list[Row]) -> bool:
    """Recognise distinct whole numbers above fractions, and a count too long to be chance."""
    ids = row if row[0] else row[1:]
    if len(ids) < 2 or not all(map(_is_whole, ids)) or len(set(ids)) < len(ids):
        return False
    below = [cell for other in sample if other != row for cell in other[1:_SAMPLE_COLUMNS] if cell]
    is_count = len(ids) > 3 and ids == [str(number) for number in range(len(ids))]
    return is_count or sum(_is_whole(cell.lstrip("-")) for cell in below) < 0.2 * len(below)


def column_names(above: list[Row], width: int, request: Request) -> tuple[Row | None, Row | None]:
    """Return the names of the columns, and Inscopix's status of each, from the lines above the data."""
    # R leaves out the cell above the row names.
    rows = [["", *row] if len(row) == width - 1 and width > 2 else row for row in above]
    rows = [row for row in rows if len(row) >= width and not all(map(_DASHES, row))]
    statuses = next((row for row in rows if 2 * sum(cell.lower() in _STATUSES for cell in row) >= width), None)
    full = [row for row in rows if row is not statuses and 2 * sum(map(bool, row)) >= width]
    full = [row for row in full if width == 1 or any(row[1:])]
    if n_skipped := len(above) - bool(full) - bool(statuses):
        request.note(f"Skipped {n_skipped} lines of titles, units or comments above the data.")
    if not full and not statuses:
        return None, None
    # Titles, units and groups repeat themselves more than names do. Among equals, the nearest wins.
    header = max(reversed(full), key=_variety, default=[""] * width)
    names = list(header)
    for row in rows[rows.index(header) + 1 :] if full else rows:
        for position, (name, cell) in enumerate(zip(header, row, strict=False)):
            if names_a("time", name) and time_unit_in(cell) and not time_unit_in(name):
                names[position] = f"{name} ({time_unit_in(cell)})"
            elif names_a("time", cell) and not names_a("time", name):
                names[position] = cell
    return names, statuses and [cell.lower() or "undecided" for cell in statuses]


def stated_periods(lines: list[str]) -> dict[str, float]:
    """Return the seconds per sample that comments such as ``Sampling rate: 30 Hz`` or ``dt = 50 ms`` state."""
    periods = {}
    for match in _SETTING.finditer("\n".join(lines)):
        number, unit = float(match[2].replace(",", ".")), f"{match[1]} {match[3]}"
        name = re.sub(r"(?i)[(\[].*|[_ ](in )?(khz|m?s)$", "", match[1].strip())
        if number and names_a("rate", name):
            periods[match[0].strip()] = 1 / number / (1000 if "khz" in unit.lower() else 1)
        elif number and names_a("period", name):
            periods[match[0].strip()] = number * SECONDS_PER_UNIT[time_unit_in(unit) or "s"]
    return periods


def _variety(row: Row) -> tuple[int, bool]:
    return len(set(row) - {""}), any(map(_names_a_role, row[:_SAMPLE_COLUMNS]))
