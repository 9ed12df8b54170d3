"""Zarr stores: a plain one, Minian's folder of them, and the nodes of an NWB store as h5py would show them."""

import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, attributes
from cornn_lightning.readers.formats import xarrays
from cornn_lightning.readers.lazy import StoredArray
from cornn_lightning.readers.request import require


def is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (".zarray", ".zgroup", "zarr.json"))


def open_store(folder: Path) -> Any:
    """Return a `Group` or an `Array`."""
    zarr = require("zarr", "zarr", "Zarr stores")
    from cornn_lightning.readers.formats.zarr_guard import GuardedStore

    try:
        node = zarr.open(GuardedStore(folder.resolve(), read_only=True), mode="r")
    except FileNotFoundError as error:
        raise InputError(f"{folder} holds pickles or other objects. Save it as plain numbers.") from error
    return _wrapped(node, None)


def _wrapped(node: Any, root: "Group | None") -> Any:
    own = Array(node) if hasattr(node, "shape") else Group(node)
    own.name, own.file = node.name, own if root is None else root
    own.attrs = {name: referred(value) for name, value in node.attrs.items()}
    return own


def referred(value: Any) -> Any:
    """Return the path that a reference points at, and any other value as it is."""
    target = value.get("value", value.get("_REFERENCE", value)) if isinstance(value, dict) else None
    return target["path"] if isinstance(target, dict) and "path" in target else value


class Node:
    name: str
    file: Any
    attrs: dict[str, Any]


class Array(Node, StoredArray):
    def __init__(self, node: Any) -> None:
        super().__init__(node.store.root, node.shape, node.dtype)
        self.node, self.chunks = node, node.chunks
        self.has_named_axes = "_ARRAY_DIMENSIONS" in node.attrs or getattr(node.metadata, "dimension_names", None)

    def __len__(self) -> int:
        return self.shape[0]

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        values = np.asarray(self.node[index])
        return np.array(values.tolist()) if values.dtype.kind == "T" else values


class Group(Node, Mapping[str, Any]):
    def __init__(self, node: Any) -> None:
        self.node = node

    @cached_property
    def members(self) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):  # about what is hidden, and files that are no nodes
            return {name: _wrapped(node, self.file) for name, node in sorted(self.node.members())}

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, path: str) -> Any:
        first, _, rest = path.strip("/").partition("/")
        listed = self.attrs.get("zarr_link", self.attrs.get("_LINKS", []))
        links = {link["name"]: link["path"] for link in listed if link.get("source", ".") == "."}
        node = self.file[links[first]] if first in links else self.members[first]
        return node[rest] if rest else node

    def get(self, path: str, default: Any = None, getlink: bool = False) -> Any:
        return super().get(path, default)


def load(folder: Path) -> Contents | None:
    """Return None if the folder is no store, and holds none."""
    if not is_store(folder):
        stores = {path.stem: open_store(path) for path in sorted(folder.iterdir()) if is_store(path)}
        # Minian keeps each variable in a store of its own. C holds the traces.
        is_minian = isinstance(stores.get("C"), Group) and "C" in stores["C"]
        return Contents(tree=_tree(stores), usual="C/C" if is_minian else None) if stores else None
    if isinstance(node := open_store(folder), Group):
        return Contents(tree=_group_tree(node))
    if node.has_named_axes and is_store(folder.parent):
        return Contents(tree=_group_tree(open_store(folder.parent)), usual=folder.name)
    return Contents(tree=_tree({folder.stem: node}))


def _group_tree(group: Group) -> dict[str, Any]:
    arrays = [node for node in group.values() if isinstance(node, Array) and node.ndim]
    if not arrays or not all(node.has_named_axes for node in arrays):
        return attributes(group.attrs) | _tree(group)
    store, inner = group.node.store, {name: node for name, node in group.items() if isinstance(node, Group)}
    with warnings.catch_warnings(action="ignore"):
        return xarrays.load(store.root, store, engine="zarr", group=group.name, consolidated=False) | _tree(inner)


def _tree(nodes: Mapping[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name, node in nodes.items():
        if isinstance(node, Group):
            tree[name] = _group_tree(node)
        else:
            tree |= {name: node if node.ndim > 1 and node.size else node[()]} | attributes(node.attrs, name)
    return tree
