"""A tree of named contents (.npz, MATLAB, HDF5) as a flat list of entries, and the kind of each."""

import math
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cornn_lightning.data import recording
from cornn_lightning.readers.contents import shape_text
from cornn_lightning.readers.names import as_id, last_part, matching, names_a
from cornn_lightning.readers.request import as_names

_AXES = {"time": "time,counter", "neurons": "neuron,site", "trials": "trial,repeat,condition"}


def long_axes(array: Any) -> list[int]:
    return [length for length in array.shape if length != 1]


def is_vector(array: Any) -> bool:
    return len(long_axes(array)) <= 1 or 0 in array.shape


def dense(array: Any) -> np.ndarray:
    return np.asarray(recording.dense(array))


@dataclass(eq=False)
class Entry:
    """One array, or the arrays found at the same path in all elements of a cell or struct array.

    Attributes:
        places: For each array, its position from 1 in each enclosing cell, as MATLAB counts; or its name.
        is_in_grid: Whether an enclosing cell array has rows and columns.
        levels: The name of each enclosing cell.
        members: For a gathered entry, the paths that went into it.
        axes: The names that the file gives the axes.
        is_customary: As for `Contents`.
    """

    path: str
    arrays: list[Any] = field(default_factory=list)
    places: list[tuple[int | str, ...]] = field(default_factory=list)
    is_in_grid: bool = False
    levels: tuple[str, ...] = ()
    members: list[str] = field(default_factory=list)
    axes: tuple[str, ...] = ()
    is_customary: bool = False

    @property
    def size(self) -> int:
        return sum(math.prod(array.shape) for array in self.arrays)

    @property
    def name(self) -> str:
        return last_part(self.path)

    @property
    def parent(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def is_collection(self) -> bool:
        return bool(self.places[0])

    @cached_property
    def is_numeric(self) -> bool:
        return all(array.dtype.kind in "biuf" for array in self.arrays)

    @cached_property
    def filled(self) -> list[Any]:
        return [array for array in self.arrays if 0 not in array.shape]

    @property
    def has_spike_name(self) -> bool:
        parts = self.path.split("/")
        return names_a("spike times", self.name) or names_a("spike times", "".join(parts[-2:]))

    @cached_property
    def stated(self) -> dict[str, int]:
        """Which of the long axes is "time", "neurons" or "trials", as far as their names say."""
        names = [name for name, length in zip(self.axes, self.arrays[0].shape, strict=False) if length != 1]
        found = {role: [at for at, name in enumerate(names) if names_a(_AXES[role], name)] for role in _AXES}
        return {role: axes[0] for role, axes in found.items() if len(axes) == 1}

    @property
    def has_many_axes(self) -> bool:
        """More than trials, time and neurons: as for several kinds of condition, but also for a movie."""
        return len(long_axes(self.filled[0])) > 3 - self.is_collection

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
                return "trials" if self.is_in_grid or len({array.ndim for array in self.filled}) == 1 else None
            return "matrix"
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
            what = "spike trains" if self.kind == "spikes" and self.has_spike_name else "arrays"
            return f"{self.path} ({len(self.arrays)} {what})"
        return f"{self.path} ({shape_text(self.arrays[0].shape) or 'one value'})"


Entries = dict[str, Entry]
Place = tuple[int | str, ...]


def opened(node: Any) -> Any:
    """Return a struct or an array of records as a dictionary, plain numbers as an array, and a list as cells."""
    if hasattr(node, "_fieldnames"):  # SciPy leaves some of MATLAB's structs so
        return {name: getattr(node, name) for name in node._fieldnames}
    if type(node).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return None
    if getattr(getattr(node, "dtype", None), "names", None):
        records = np.asarray(node)
        return {name: records[name] for name in records.dtype.names or ()}
    if isinstance(node, np.ndarray) and node.dtype.kind == "U" and not node.size:
        return ""
    if (is_list := isinstance(node, list | tuple)) or (is_cell_array(node) and node.ndim > 1):
        rows = [row if isinstance(row, list | tuple) else [row] for row in (node if is_list else node.flat)]
        if len(set(map(len, rows))) == 1 and all(isinstance(item, int | float) for row in rows for item in row):
            return np.array(node if is_list else node.tolist())
    return np.fromiter(node, object, len(node)) if is_list else node


def is_cell_array(node: Any) -> bool:
    return isinstance(node, np.ndarray) and node.dtype == object


def flatten(tree: dict[str, Any]) -> Entries:
    entries: Entries = {}
    enclosing: list[Any] = []

    def visit(node: Any, path: str, place: Place, levels: tuple[str, ...], is_in_grid: bool) -> None:
        if isinstance(node, dict) and any(node is above for above in enclosing):  # a pickle can contain itself
            return
        if isinstance(node := opened(node), dict):
            enclosing.append(node)
            for name, child in node.items():
                if not str(name).endswith("@axes"):
                    visit(child, inside := f"{path}/{name}" if path else str(name), place, levels, is_in_grid)
                    if inside in entries:
                        entries[inside].axes = node.get(f"{name}@axes", ())
            enclosing.pop()
        elif is_cell_array(node):
            cells = np.asarray(node).squeeze()
            inner = levels + (last_part(path),) * cells.ndim
            for index, child in np.ndenumerate(cells):
                visit(child, path, (*place, *(at + 1 for at in index)), inner, is_in_grid or cells.ndim > 1)
        elif isinstance(node, str | int | float) or hasattr(node, "shape"):
            entry = entries.setdefault(path, Entry(path, levels=levels))
            entry.arrays.append(node if hasattr(node, "shape") else np.array(node))
            entry.places.append(place)
            entry.is_in_grid |= is_in_grid

    visit(tree, "", (), (), False)
    for entry in entries.values():
        entry.arrays = _with_lost_axes(entry.arrays)
    return entries


def _with_lost_axes(arrays: list[Any]) -> list[Any]:
    """SciPy makes a vector of a matrix with one row, such as a trial with one frame or one spike."""
    shapes = [array.shape for array in arrays if array.ndim == 2 and 0 not in array.shape]
    shared = [axis for axis in (0, 1) if len({shape[axis] for shape in shapes}) == 1]
    lost = {(shapes[0][axis],): 1 - axis for axis in shared}
    return [np.expand_dims(array, lost[array.shape]) if array.shape in lost else array for array in arrays]


def gathered(path: str, members: list[Entry]) -> Entry:
    """Make one entry of several, each named by the parts of its path in which they differ."""
    parts = [member.path.split("/") for member in members]
    varying = [at for at, names in enumerate(zip(*parts, strict=False)) if len(set(names)) > 1] or [-1]
    places = [tuple(as_id(own[at]) for at in varying) for own in parts]
    levels = tuple(re.sub(r"\d+$", "", parts[0][at]) for at in varying)
    arrays, paths = [member.arrays[0] for member in members], [member.path for member in members]
    return Entry(path, arrays, places, levels=levels, members=paths)


def numbered_groups(entries: Entries) -> Entries:
    """Gather the vectors ``u1``, ``u2``, ... as ``u*``, and the matrices of numbered trials likewise."""
    members: dict[str, dict[tuple[Any, ...], Entry]] = {}
    for path, entry in entries.items():
        numbered = [] if entry.is_collection or "@" in path else list(re.finditer(r"([^/]*?)(\d+)(?=/|$)", path))
        # The last number may count units. Any other is gathered only if it counts trials.
        counts = [match for match in numbered if names_a("trial", match[1])]
        for last in numbered[-1:]:
            is_counted = entry.length is not None or last[1] in ("", "arr_") or names_a("repeat", last[1])
            counts += [last] * (is_counted and last not in counts)
        for match in reversed(counts):
            path = f"{path[: match.start(2)]}*{path[match.end(2) :]}"
        if counts:
            members.setdefault(path, {})[*(int(match[2]) for match in counts), entry.path] = entry
    groups = [gathered(path, [found[numbers] for numbers in sorted(found)]) for path, found in members.items()]
    return {group.path: group for group in groups if len(group.arrays) >= _fewest_members(group)}


def _fewest_members(group: Entry) -> float:
    """Two arrays may be the activity and something else, unless they are named as trials or are spike trains."""
    if group.kind == "trials" and not any(names_a("trial", level) for level in group.levels):
        shapes = {array.shape for array in group.filled}
        shares_frames = len(shapes) > 1 and len({max(shape) for shape in shapes}) == 1 and len(group.arrays) < 5
        shares_no_axis = all(len({shape[axis] for shape in shapes}) > 1 for axis in (0, 1))
        return math.inf if shares_frames or shares_no_axis else 3
    return 2 + (group.kind == "vectors")


def nearby(entry: Entry, entries: Entries, role: str) -> list[Entry]:
    """Return entries named for ``role`` from the innermost group around ``entry`` that has any."""
    named = [other for other in entries.values() if other is not entry and names_a(role, other.name)]
    own = [other for other in named if other.path.startswith(f"{entry.path}@")]
    named = [other for other in named if "@" not in other.path.rpartition("/")[2][1:]]
    groups = entry.path.split("/")[:-1]
    for depth in range(len(groups), -1, -1):
        own = own or [other for other in named if other.parent == "/".join(groups[:depth])]
    return own or [other for other in named if names_a("settings", other.parent.rpartition("/")[2])]


def siblings(entry: Entry, entries: Entries, also: Any = None) -> list[Entry]:
    """Return the vectors beside ``entry``, or named by ``also``, that have a value for each of its own."""

    def sizes(vectors: Entry) -> list[int]:
        return [math.prod(array.shape) if is_vector(array) else -1 for array in vectors.arrays]

    own = sizes(entry)
    beside = [other for other in entries.values() if other is not entry and other.parent == entry.parent]
    beside += [entries[path] for name in as_names(also) for path in matching(name, list(entries))]
    return [other for other in beside if other.places == entry.places and sizes(other) == own and min(own) >= 0]


def with_unit(entry: Entry, entries: Entries) -> str:
    """Return the name of a vector of times, with the unit that an HDF5 attribute may give it."""
    unit = entries.get(f"{entry.path}@unit")
    name = repr(entry.path if entry.members else entry.name)
    return name if unit is None else f"{name} ({unit.value()[0]})"
