"""Zarr stores: a plain one, Minian's folder of them, and the nodes of an NWB store as h5py would show them."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents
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
    codecs = [value for name, value in _metadata(folder).items() if name != "attributes"]
    return "pickle" in json.dumps(codecs).lower()


def _open_array(folder: Path) -> Any:
    zarr = require("zarr", "zarr", "Zarr stores")
    if _is_pickled(folder):
        raise InputError(
            f"{folder} is stored as pickles, which can run code when loaded. Save it as plain numbers."
        )
    if (metadata := _metadata(folder)).get("dtype") == "|O":
        # zarr 2 gave text a fill value of 0, which zarr 3 refuses.
        store = zarr.storage.StorePath(zarr.storage.LocalStore(folder, read_only=True))
        return zarr.Array.from_dict(store, metadata | {"fill_value": None})
    return zarr.open_array(str(folder), mode="r", zarr_format=3 if (folder / "zarr.json").is_file() else 2)


class ZarrArray(StoredArray):
    def __init__(self, folder: Path) -> None:
        array = _open_array(folder)
        super().__init__(folder, array.shape, array.dtype)
        self.chunks = array.chunks

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        return np.asarray(_open_array(self.path)[index])


class Node:
    """What arrays and groups share."""

    def __init__(self, root: Path, name: str) -> None:
        self.root, self.name, self.folder = root, name, root / name.strip("/")

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """A reference to another node is given as its path."""
        found = _json(self.folder / ".zattrs") or _metadata(self.folder).get("attributes", {})
        return {name: _referred(value) for name, value in found.items()}

    @property
    def file(self) -> "Group":
        return Group(self.root, "")


def _referred(value: Any) -> Any:
    target = value.get("value", value.get("_REFERENCE")) if isinstance(value, dict) else None
    return target["path"] if isinstance(target, dict) and "path" in target else value


class Array(Node):
    def __init__(self, root: Path, name: str) -> None:
        super().__init__(root, name)
        self._array = _open_array(self.folder)
        self.shape, self.ndim, self.size = self._array.shape, self._array.ndim, self._array.size
        self.dtype = self._array.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        values = np.asarray(self._array[index])
        return np.array(values.tolist()) if values.dtype.kind == "T" else values

    def stored(self) -> ZarrArray:
        return ZarrArray(self.folder)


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
                try:
                    node = Array(self.root, f"{self.name}/{first}")
                except (TypeError, ValueError):
                    return None
        return node.get(rest) if rest and isinstance(node, Group) else None if rest else node

    def __contains__(self, path: str) -> bool:
        return self.get(path) is not None

    def __getitem__(self, path: str) -> Any:
        if (node := self.get(path)) is None:
            raise InputError(f"The store has no readable {path}. Export it again, or as HDF5.")
        return node


def open_store(folder: Path) -> AbstractContextManager[Group]:
    return nullcontext(Group(folder, ""))


def load(folder: Path) -> Contents | None:
    """Return None if the folder is no store, and holds none."""
    if "shape" in _metadata(folder):
        return Contents(tree={folder.stem: ZarrArray(folder)})
    if not (tree := _tree(Group(folder, ""))):
        return None
    # Minian keeps each variable in a store of its own. C holds the traces.
    is_minian = isinstance(tree.get("C"), dict) and "C" in tree["C"]
    return Contents(tree=tree, usual="C/C" if is_minian else None)


def _tree(group: Group) -> dict[str, Any]:
    tree = _numbers(group, "")
    for name, node in group.items():
        if isinstance(node, Group):
            tree[name.removesuffix(".zarr")] = _tree(node)
        else:
            tree[name.removesuffix(".zarr")] = node.stored() if node.ndim > 1 and node.size else node[()]
            tree |= _numbers(node, name)
    return tree


def _numbers(node: Node, prefix: str) -> dict[str, Any]:
    return {f"{prefix}@{name}": value for name, value in node.attrs.items() if isinstance(value, int | float)}
