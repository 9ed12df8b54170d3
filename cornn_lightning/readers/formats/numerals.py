"""Numbers and times as spreadsheets and locales spell them."""

import re
import unicodedata

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.request import Request, option

_MISSING = re.compile(r"|-?nan|n/?a|n\.a\.|<na>|null|none|missing|[-\u2013\u2014]+|[.?]|#(n/a|nv|[a-z/0]+[!?])")
_TRUTH = {"true": 1.0, "false": 0.0}
_GROUPING = " '\u2019"
_NUMBER = re.compile(
    rf"[-+]?((\d+|\d{{1,3}}([.,{_GROUPING}]\d{{3}})+)([.,]\d*)?|[.,]\d+|inf|infinity)(e[-+]?\d+)?%?", re.IGNORECASE
)
_TIME_OF_DAY = re.compile(r"(\d+ days? )?\d+:\d\d(:\d\d)?([.,]\d+)?")
# As MATLAB writes a timetable, and pandas its JSON.
_DURATION = re.compile(r"-?\d+([.,]\d+)? ?(ms|s|sec|min)|P\d+DT\d+H\d+M[\d.]+S")
_DATE_AND_TIME = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]\d\d?:\d\d.*")


def trimmed(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").strip())


def _normal(cell: str) -> str:
    text = unicodedata.normalize("NFKC", trimmed(cell)).replace("\u2212", "-").removeprefix("'")
    # Accounting formats write -1.5 as (1.5) or 1.5-.
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", text) if text.endswith((")", "-")) else text


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(trimmed(cell).lower()) is not None


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a time in some spelling, rather than a word or empty."""
    normal = _normal(cell)
    patterns = (_NUMBER, _TIME_OF_DAY, _DURATION, _DATE_AND_TIME)
    return any(pattern.fullmatch(normal) for pattern in patterns) or normal.lower() in _TRUTH


def decimal_mark(lines: list[str], delimiter: str) -> str:
    """Find a number that can be read in only one way. ``1,234`` alone cannot."""
    if delimiter == ",":
        lines = [" ; ".join(re.findall(r'"([^"]*)"', line)) for line in lines if '"' in line]
    if delimiter != ";" and not any("," in line for line in lines):
        return "."
    settles = {mark: _settles(mark) for mark in ",."}
    for line in lines:
        for mark, pattern in settles.items():
            if pattern.search(line):
                return mark
    example = next((match for line in lines if (match := re.search(r"\d+(,|\.\d{3}\.)\d{3}", line))), None)
    if example is None:
        return "."
    if delimiter == ";":
        return ","
    raise InputError(
        f"In {example[0]!r} the comma may mark decimals or thousands. "
        f"Give {option('decimal', ',')} or {option('decimal', '.')}."
    )


def _settles(mark: str) -> re.Pattern[str]:
    """Match numbers in which ``mark`` cannot be separating thousands."""
    this, other = re.escape(mark), re.escape("," if mark == "." else ".")
    number = rf"\d+{this}(\d\d?|\d{{4,}})|(0|\d{{4,}}){this}\d+|\d+({other}\d{{3}})+{this}\d+"
    return re.compile(rf"(?<![\w.,:])({number})(?![\d.,:])")


def as_number(cell: object, decimal: str = ".") -> float | None:
    """Return NaN for an empty cell and None for a word."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | np.number) else np.nan if pd.isna(cell) else None
    if is_missing(cell):
        return np.nan
    text = _normal(cell)
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    grouping = _GROUPING + ("," if decimal == "." else ".")
    if re.match(rf"[-+]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+(?!\d)", text):
        text = re.sub(f"[{grouping}]", "", text)
    if not _NUMBER.fullmatch(text) or (decimal == "," and "." in text):
        return None
    try:
        return float(text.replace(decimal, ".").removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return None


def _as_times(column: pd.Series) -> pd.Series | None:
    cells = column.dropna().astype(str)
    if cells.empty or _NUMBER.fullmatch(first := _normal(cells.iloc[0])) or not is_value(first):
        return None
    cells = cells.map(_normal).str.replace(",", ".")
    if _TIME_OF_DAY.fullmatch(cells.iloc[0]) or _DURATION.fullmatch(cells.iloc[0]):
        with_hours = cells.where(cells.str.count(":") != 1, "0:" + cells)
        return pd.to_timedelta(with_hours, errors="coerce").reindex(column.index)
    if _DATE_AND_TIME.fullmatch(cells.iloc[0]):
        # Only differences matter, and a day and month that are swapped show at worst as a gap.
        return pd.to_datetime(cells, errors="coerce", format="mixed", utc=True).reindex(column.index)
    return None


def with_numbers(data: pd.DataFrame, names: list[str] | None, decimal: str, request: Request) -> pd.DataFrame:
    """Convert the columns that are not numbers yet. Those of words stay; one stray word is an error."""
    converted, words = {}, {}
    for position, dtype in data.dtypes.items():
        if dtype.kind not in "OSUT":
            continue
        column = data[position]
        if (times := _as_times(column)) is not None:
            converted[position] = times
            continue
        codes, cells = pd.factorize(column, use_na_sentinel=False)
        numbers = [as_number(cell, decimal) for cell in cells]
        is_word = np.array([number is None for number in numbers])[codes]
        values = pd.Series(np.array(numbers, dtype=float)[codes], index=data.index)
        # Settings may stand beside the first rows of data, in columns that are empty below.
        n_words, n_numbers, half = is_word.sum(), values.count(), len(values) / 2
        is_aside = n_words > 1 and n_numbers + n_words < half and values.iloc[int(half) :].isna().all()
        if n_numbers >= n_words and not is_aside:
            converted[position], words[position] = values, data.index[is_word]
        else:
            converted[position] = column.map(lambda cell: trimmed(cell) if isinstance(cell, str) else cell)
    if not converted:
        return data
    # The last lines, such as totals and means, may have a word where numbers begin.
    n_last = np.cumprod(data.index[:0:-1].isin(words.get(data.columns[0], []))).sum()
    if len(footer := data.index[len(data) - n_last :]):
        request.assume(f"The lines from {footer[0]} on begin with a word and were left out as a footer.")
    for position, lines in words.items():
        if len(stray := lines.difference(footer)):
            name = repr(names[position]) if names and names[position] else position + 1
            raise InputError(
                f"Line {stray[0]}, column {name}: {data.loc[stray[0], position]!r} is not a number (the decimal "
                f"mark is {decimal!r}). Mend or empty that cell, or give {option('decimal')}."
            )
    columns = {position: converted.get(position, data[position]) for position in data.columns}
    return pd.DataFrame(columns).drop(index=footer)
