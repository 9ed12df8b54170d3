"""A tree of named contents (.npz, MATLAB, HDF5) as a flat list of entries, and the kind of each."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cornn_lightning.readers.matrix import shape_text
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.pickles import Grid


def long_axes(array: Any) -> list[int]:
    return [length for length in array.shape if length != 1]


def is_vector(array: Any) -> bool:
    return len(long_axes(array)) <= 1 or 0 in array.shape


def dense(array: Any) -> np.ndarray:
    return array.toarray() if hasattr(array, "toarray") else np.asarray(array)


@dataclass
class Entry:
    """One array, or the arrays found at the same path in all elements of a cell or struct array.

    Attributes:
        places: For each array, its position from 1 in each enclosing cell, as MATLAB counts; or its name.
        is_in_grid: Whether an enclosing cell array has rows and columns.
    """

    path: str
    arrays: list[Any] = field(default_factory=list)
    places: list[tuple[int | str, ...]] = field(default_factory=list)
    is_in_grid: bool = False

    @property
    def name(self) -> str:
        return re.split("[/@]", self.path)[-1]

    @property
    def parent(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def is_collection(self) -> bool:
        return bool(self.places[0])

    @property
    def is_numeric(self) -> bool:
        return all(array.dtype.kind in "biuf" for array in self.arrays)

    @property
    def filled(self) -> list[Any]:
        return [array for array in self.arrays if 0 not in array.shape]

    @property
    def has_spike_name(self) -> bool:
        parts = self.path.split("/")
        return names_a("spike times", self.name) or names_a("spike times", "".join(parts[-2:]))

    @cached_property
    def length(self) -> int | None:
        """The number of values, if this is a single vector or one value per cell."""
        if self.is_collection:
            return len(self.arrays) if all(not long_axes(array) for array in self.arrays) else None
        return int(np.prod(self.arrays[0].shape)) if is_vector(self.arrays[0]) else None

    @cached_property
    def kind(self) -> str | None:
        """How this could be activity: "matrix", "trials", "vectors" (a neuron each), "spikes", or None."""
        if not self.is_numeric or not self.filled:
            return None
        if not all(is_vector(array) for array in self.filled):
            if self.is_collection:
                return "trials" if all(array.ndim == 2 for array in self.filled) else None
            return "matrix" if len(long_axes(self.arrays[0])) <= 3 else None
        if self.has_spike_name:
            return "spikes"
        lengths = {int(np.prod(array.shape)) for array in self.filled}
        if not self.is_collection or max(lengths) <= 2:
            return None
        steps = [np.diff(dense(array).ravel().astype(float)) for array in self.filled]
        rises = sum(np.sum(step > 0) for step in steps) / sum(step.size for step in steps)
        if rises > 0.95 or (len(lengths) > 1 and re.search("spike|spk|unit|time", self.path, re.IGNORECASE)):
            return "spikes"
        return "vectors" if len(lengths) == 1 else None

    def value(self) -> np.ndarray:
        """Load the entry, with the elements of a collection end to end."""
        arrays = [dense(array) for array in self.filled or self.arrays[:1]]
        if all(is_vector(array) for array in arrays):
            return np.concatenate([array.ravel() for array in arrays])
        if len({array.shape[1:] for array in arrays}) > 1:
            arrays = [array.T for array in arrays]
        return np.concatenate(arrays)

    def __str__(self) -> str:
        if self.is_collection:
            what = "spike trains" if self.kind == "spikes" else "arrays"
            return f"{self.path} ({len(self.arrays)} {what})"
        return f"{self.path} ({shape_text(self.arrays[0].shape) or 'one value'})"


def flatten(tree: dict[str, Any]) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}

    def visit(node: Any, path: str, place: tuple[int, ...], is_in_grid: bool) -> None:
        if isinstance(node, dict):
            for name, child in node.items():
                visit(child, f"{path}/{name}" if path else name, place, is_in_grid)
        elif isinstance(node, list):
            for position, child in enumerate(node, start=1):
                visit(child, path, (*place, position), is_in_grid or isinstance(node, Grid))
        elif isinstance(node, str | int | float) or hasattr(node, "shape"):
            entry = entries.setdefault(path, Entry(path))
            entry.arrays.append(node if hasattr(node, "shape") else np.array(node))
            entry.places.append(place)
            entry.is_in_grid |= is_in_grid

    visit(tree, "", (), False)
    return entries


def numbered_groups(entries: dict[str, Entry]) -> dict[str, Entry]:
    """Gather the vectors ``u1``, ``u2``, ... as ``u*``, and the matrices of numbered trials likewise."""
    groups: dict[str, Entry] = {}
    single = [path for path, entry in entries.items() if not entry.is_collection and "@" not in path]
    numbered = [match for path in single if (match := re.fullmatch(r"(.*/)?([^/]*?)(\d+)(/\D*)?", path))]
    for match in sorted(numbered, key=lambda match: int(match[3])):
        entry, (above, stem, number, below) = entries[match[0]], match.groups("")
        if entry.length is not None or names_a("trial", stem):
            path = f"{above}{stem}*{below}"
            group = groups.setdefault(path, Entry(path))
            group.arrays.append(entry.arrays[0])
            group.places.append((stem + number,))
    return {path: group for path, group in groups.items() if len(group.arrays) > 1 + (group.kind == "vectors")}


def pick_elements(tree: dict[str, Any], key: str) -> tuple[dict[str, Any], str]:
    """Apply the indices of a key such as ``sessions{2}.dff``. Return the narrowed tree and the plain key."""
    parts = [part for part in re.split(r"[./]|(?=[({\[])", key) if part]

    def narrowed(node: Any, rest: list[str]) -> Any:
        if not rest:
            return node
        if index := re.fullmatch(r"[({\[](\d+)[)}\]]", rest[0]):
            elements = node if isinstance(node, list) else [node]
            position = int(index[1])
            return narrowed(elements[position - 1], rest[1:]) if 1 <= position <= len(elements) else None
        if isinstance(node, list):
            return [narrowed(element, rest) for element in node]
        if isinstance(node, dict) and rest[0] in node:
            return node | {rest[0]: narrowed(node[rest[0]], rest[1:])}
        return None

    names = [part for part in parts if part[0] not in "({["]
    if len(names) == len(parts) or key in tree:
        return tree, key
    return narrowed(tree, parts) or {}, "/".join(names)
