"""Which cells of a table are numbers or times. pandas converts them."""

import re
import unicodedata

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.request import option

_MISSING = re.compile(r"|-?nan|n/?a|n\.a\.|<na>|null|none|missing|[-\u2013\u2014]+|[.?]|#(n/a|nv|[a-z/0]+[!?])")
# Wider than what is converted, so that an accountant's minus is reported and not taken for a word.
_NUMBER = r"[-+\u2212(']*((\d+|\d{1,3}([., '\u2019]\d{3})+)([.,]\d*)?|[.,]\d+|inf(inity)?)(e[-+]?\d+)?[-%)]?"
# A time of day; or as MATLAB writes a timetable, and pandas its JSON.
_DURATION = r"(\d+ days? )?\d+:\d\d(:\d\d)?([.,]\d+)?|-?\d+([.,]\d+)? ?(ms|s|sec|min)|P\d+DT\d+H\d+M[\d.]+S"
_DATE_AND_TIME = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]\d\d?:\d\d.*"
_VALUE = re.compile(f"(?i:{_NUMBER}|true|false)|{_DURATION}|{_DATE_AND_TIME}")


def trimmed(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").strip())


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(trimmed(cell).lower()) is not None


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a time in some spelling, rather than a word or empty."""
    return _VALUE.fullmatch(unicodedata.normalize("NFKC", trimmed(cell))) is not None


def is_word(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))


def as_numbers(cells: object, decimal: str = ".") -> np.ndarray:
    """NaN stands for whatever is no number."""
    text = pd.Series(cells, dtype=object).astype(str).str.normalize("NFKC").str.strip(" '\u200b\t").str.lower()
    text = text.str.translate(str.maketrans("\u2212\u2019.,", "-'.," if decimal == "." else "-',."))
    # pandas' own `thousands` would read 1,5 as 15.
    is_grouped = text.str.fullmatch(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?", na=False)
    text = text.mask(is_grouped, text.str.replace("[, ']", "", regex=True)).replace({"true": "1", "false": "0"})
    numbers = pd.to_numeric(text.str.removesuffix("%"), errors="coerce").to_numpy(float)
    return np.where(text.str.endswith("%", na=False), numbers / 100, numbers)


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """The mark with which more of the cells are numbers. ``1,234`` alone is one with either."""
    point, comma = (np.isfinite(as_numbers(cells, mark)) for mark in ".,")
    either = [cell for cell, is_both in zip(cells, point & comma, strict=True) if is_both and "," in cell]
    if point.sum() != comma.sum() or not either:
        return "," if comma.sum() > point.sum() else "."
    if delimiter == ";":
        return ","
    raise InputError(
        f"In {either[0]!r} the comma may mark decimals or thousands. "
        f"Give {option('decimal', ',')} or {option('decimal', '.')}."
    )


def _as_times(column: pd.Series) -> pd.Series | None:
    cells = column.dropna().astype(str).str.strip()
    if len(cells) and re.fullmatch(_DURATION, cells.iloc[0]):
        with_hours = cells.where(cells.str.count(":") != 1, "0:" + cells).str.replace(",", ".")
        return pd.to_timedelta(with_hours, errors="coerce").reindex(column.index)
    if len(cells) and re.fullmatch(_DATE_AND_TIME, cells.iloc[0]):
        # Only differences matter, and a day and month that are swapped show at worst as a gap.
        dates = pd.to_datetime(cells.str.replace(",", "."), errors="coerce", format="mixed", utc=True)
        return dates.reindex(column.index)
    return None


def with_numbers(data: pd.DataFrame, names: list[str] | None, decimal: str) -> pd.DataFrame:
    """Convert the columns that are not numbers yet. Those of words stay; one stray word is an error."""
    converted = {}
    for position in (position for position, dtype in data.dtypes.items() if dtype.kind in "OSUT"):
        if (times := _as_times(column := data[position])) is not None:
            converted[position] = times
            continue
        codes, cells = pd.factorize(column.astype(object).fillna("").astype(str))
        numbers = as_numbers(cells.to_numpy(), decimal)
        odd = [at for at in np.flatnonzero(np.isnan(numbers)) if not is_missing(cells[at])]
        is_word = np.isin(codes, [at for at in odd if not re.fullmatch(_NUMBER, cells[at])])
        is_odd = np.isin(codes, odd)
        # Settings may stand beside the first rows of data, in columns that are empty below.
        is_aside = is_word.sum() > 1 and column.iloc[len(column) // 2 :].isna().all()
        if is_aside or is_word.sum() > np.sum(~np.isnan(numbers[codes]) | (is_odd & ~is_word)):
            converted[position] = column.map(lambda cell: trimmed(cell) if isinstance(cell, str) else cell)
        elif is_odd.any():
            name = repr(names[position]) if names and any(names[position : position + 1]) else position + 1
            raise InputError(
                f"Line {data.index[is_odd][0]}, column {name}: {column[is_odd].iloc[0]!r} is not a plain number "
                f"(the decimal mark is {decimal!r}). Mend or empty such cells, or give {option('decimal')}."
            )
        else:
            converted[position] = pd.Series(numbers[codes], index=data.index)
    return pd.DataFrame({at: converted.get(at, data[at]) for at in data.columns}) if converted else data
