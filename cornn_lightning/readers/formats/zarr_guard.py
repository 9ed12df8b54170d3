"""The one way in which a Zarr store's files are reached. This module needs zarr."""

import json
from typing import Any

import zarr
from zarr.storage import LocalStore, StorePath


class GuardedStore(LocalStore):
    """Hides the arrays that hold pickles, which can run code, and those that zarr cannot read."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        name, content = key.rpartition("/")[2], await super().get(key, prototype, byte_range)
        if content is None or name not in (".zarray", "zarr.json"):
            return None if name == ".zmetadata" else content
        # Consolidated metadata could name a codec that an array's own does not.
        metadata = json.loads(content.to_bytes())
        metadata.pop("consolidated_metadata", None)
        if metadata.get("dtype") == "|O":
            metadata["fill_value"] = None  # zarr 2 gave text a 0, which zarr 3 refuses
        if "pickle" in json.dumps(metadata | {"attributes": None}).lower():
            return None
        try:
            if "shape" in metadata:
                zarr.Array.from_dict(StorePath(self), metadata)
        except (TypeError, ValueError):
            return None
        return content.from_bytes(json.dumps(metadata).encode())
