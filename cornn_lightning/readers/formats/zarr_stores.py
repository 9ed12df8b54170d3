"""Zarr stores: a plain one, Minian's folder of them, and the nodes of an NWB store as h5py would show them."""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, attributes
from cornn_lightning.readers.formats import xarrays
from cornn_lightning.readers.lazy import StoredArray
from cornn_lightning.readers.request import require

_METADATA = (".zarray", ".zgroup", "zarr.json")


def is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _METADATA)


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}


def _metadata(folder: Path) -> dict[str, Any]:
    return _json(folder / "zarr.json") or _json(folder / ".zarray")


def _is_pickled(folder: Path) -> bool:
    described = [item for file in ("zarr.json", ".zarray") for item in _json(folder / file).items()]
    return "pickle" in json.dumps([value for name, value in described if name != "attributes"]).lower()


def _open_array(folder: Path) -> Any:
    zarr = require("zarr", "zarr", "Zarr stores")
    if _is_pickled(folder):
        raise InputError(f"{folder} holds pickles, which can run code when loaded. Save it as plain numbers.")
    if (metadata := _metadata(folder)).get("dtype") == "|O":
        # zarr 2 gave text a fill value of 0, which zarr 3 refuses.
        store = zarr.storage.StorePath(zarr.storage.LocalStore(folder, read_only=True))
        return zarr.Array.from_dict(store, metadata | {"fill_value": None})
    return zarr.open_array(str(folder), mode="r", zarr_format=3 if (folder / "zarr.json").is_file() else 2)


class Node:
    """What arrays and groups share."""

    def __init__(self, root: Path, name: str) -> None:
        self.root, self.name, self.folder = root, name, root / name.strip("/")

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """A reference to another node is given as its path."""
        found = _json(self.folder / ".zattrs") or _metadata(self.folder).get("attributes", {})
        return {name: referred(value) for name, value in found.items()}

    @property
    def file(self) -> "Group":
        return Group(self.root, "")


def referred(value: Any) -> Any:
    """Return the path that a reference points at, and any other value as it is."""
    target = value.get("value", value.get("_REFERENCE", value)) if isinstance(value, dict) else None
    return target["path"] if isinstance(target, dict) and "path" in target else value


class Array(Node, StoredArray):
    def __init__(self, root: Path, name: str) -> None:
        Node.__init__(self, root, name)
        self._array = _open_array(self.folder.resolve())
        StoredArray.__init__(self, self.folder, self._array.shape, self._array.dtype)
        self.chunks = self._array.chunks
        self.has_named_axes = "_ARRAY_DIMENSIONS" in self.attrs or "dimension_names" in _metadata(self.folder)

    def __len__(self) -> int:
        return self.shape[0]

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        values = np.asarray(self._array[index])
        return np.array(values.tolist()) if values.dtype.kind == "T" else values


class Group(Node):
    def keys(self) -> list[str]:
        return sorted(item.name for item in self.folder.iterdir() if is_store(item))

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def items(self) -> list[tuple[str, Any]]:
        return [(name, node) for name in self if (node := self.get(name)) is not None]

    def get(self, path: str, getlink: bool = False) -> Any:
        """Return None for what is absent, lies outside the store, or holds Python objects."""
        first, _, rest = path.strip("/").partition("/")
        links = {link["name"]: link for link in self.attrs.get("zarr_link", self.attrs.get("_LINKS", []))}
        node: Any = None
        if first in links and links[first].get("source", ".") == ".":
            node = self.file.get(links[first]["path"])
        elif first != ".." and is_store(folder := self.folder / first):
            if "shape" not in _metadata(folder):
                node = Group(self.root, f"{self.name}/{first}")
            elif not _is_pickled(folder):
                with suppress(TypeError, ValueError):
                    node = Array(self.root, f"{self.name}/{first}")
        return node.get(rest) if rest and isinstance(node, Group) else None if rest else node

    def __contains__(self, path: str) -> bool:
        return self.get(path) is not None

    def __getitem__(self, path: str) -> Any:
        if (node := self.get(path)) is None:
            raise InputError(f"The store has no readable {path}. Export it again, or as HDF5.")
        return node


def load(folder: Path) -> Contents | None:
    """Return None if the folder is no store, and holds none."""
    if "shape" in _metadata(folder):
        if (array := Array(folder, "")).has_named_axes and is_store(folder.parent):
            return Contents(tree=_tree(Group(folder.parent, "")), usual=folder.name)
        return Contents(tree={folder.stem: array} | attributes(array.attrs, folder.stem))
    tree = _tree(Group(folder, ""))
    # Minian keeps each variable in a store of its own. C holds the traces.
    is_minian = isinstance(tree.get("C"), dict) and "C" in tree["C"]
    return Contents(tree=tree, usual="C/C" if is_minian else None) if tree else None


def _tree(group: Group) -> dict[str, Any]:
    nodes = dict(group.items())
    arrays = {name: node for name, node in nodes.items() if isinstance(node, Array)}
    tree: dict[str, Any] = {name.removesuffix(".zarr"): _tree(nodes[name]) for name in nodes if name not in arrays}
    if {node.has_named_axes for node in arrays.values() if node.ndim} == {True}:
        # Consolidated metadata could name a codec that the arrays' own, which were checked, do not.
        unsafe = [name for name in group if name not in nodes]
        return xarrays.load(group.folder, engine="zarr", consolidated=False, drop_variables=unsafe) | tree
    for name, node in arrays.items():
        tree[name.removesuffix(".zarr")] = node if node.ndim > 1 and node.size else node[()]
        tree |= attributes(node.attrs, name)
    return attributes(group.attrs) | tree
