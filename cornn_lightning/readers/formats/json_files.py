"""JSON and JSON Lines: lists of numbers become arrays, and a list of records a table."""

import io
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents
from cornn_lightning.readers.formats.numerals import as_numbers, is_missing, is_value
from cornn_lightning.readers.formats.objects import from_frame
from cornn_lightning.readers.request import Request


def load(text: str, path: Path, request: Request) -> Contents | None:
    """Return None if the text is not JSON."""
    is_named_so = path.suffix.lower() in (".json", ".jsonl")
    if not text.lstrip().startswith(("[", "{")) and not (is_named_so and "{" in text):
        return None
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        try:
            content = [json.loads(line) for line in text.splitlines() if line.strip()]
        except json.JSONDecodeError:
            if ".json" not in "".join(path.suffixes).lower():
                return None
            raise InputError(f"This is not valid JSON: {error}. Mend that place, or export it again.") from error
    if isinstance(content, list) and content and all(map(_is_flat, content)):
        return from_frame(pd.DataFrame(content), request)
    if isinstance(content, dict) and (frame := _frame(content, text)) is not None:
        return from_frame(frame, request)
    tree = _converted(content)
    return Contents(tree=tree if isinstance(tree, dict) else {path.stem: tree})


def _is_flat(record: Any) -> bool:
    return isinstance(record, dict) and not any(isinstance(value, dict | list) for value in record.values())


def _frame(content: dict[str, Any], text: str) -> pd.DataFrame | None:
    """Recognise the ways in which pandas writes a table. It turns the keys back into an index itself."""
    read = partial(pd.read_json, io.StringIO(text), precise_float=True, dtype=False)
    if content.keys() == {"schema", "data"}:
        return pd.DataFrame(content["data"])  # read_json refuses its own durations, and blanks numbered columns
    if {"data", "columns"} <= content.keys() <= {"data", "columns", "index"}:
        return read(orient="split")
    if not content or not all(_is_flat(line) and line for line in content.values()):
        return None
    for orient, index in (("columns", next(iter(content.values()))), ("index", content)):
        if all(map(is_value, index)):
            frame = read(orient=orient)
            frame.index = pd.to_timedelta(frame.index) if str(frame.index[0]).startswith("P") else frame.index
            return frame if frame.index.dtype.kind in "OT" else frame.sort_index()  # keys have no order
    return None


def _converted(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _converted(item) for name, item in value.items()}
    if not isinstance(value, list):
        is_number = isinstance(value, str) and value[-1:].isdigit() and np.isfinite(as_numbers([value])[0])
        return as_numbers([value])[0] if is_number else value
    if value and all(map(_is_flat, value)):
        return {str(name): np.array(column.tolist()) for name, column in pd.DataFrame(value).items()}
    if value and all(isinstance(item, str) and item.isdigit() for item in value):
        return np.array(value)  # identifiers, which may have leading zeros
    try:
        return np.array(value, dtype=float)  # null becomes NaN
    except (TypeError, ValueError):
        if not any(isinstance(item, dict | list) for item in value):
            numbers, words = as_numbers(value), np.array(value, dtype=str)
            return numbers if all(map(is_missing, words[np.isnan(numbers)])) else words
    items = list(map(_converted, value))
    is_matrix = all(isinstance(item, np.ndarray) and item.dtype.kind == "f" for item in items)
    return np.stack(items) if is_matrix and len({item.shape for item in items}) == 1 else items
