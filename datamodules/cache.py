"""Trained generators on disk, so that each is trained once."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.errors import warn
from cornn_lightning.model.file import write_checkpoint

Tensors = dict[str, Tensor]


def cache_folder(given: str | os.PathLike[str] | None = None) -> Path:
    """The given folder, or ``$CORNN_CACHE_DIR``, or ``cornn_lightning`` in the user's cache folder."""
    users = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "cornn_lightning"
    return Path(given or os.environ.get("CORNN_CACHE_DIR") or users).expanduser()


def load_or_build(folder: Path, name: str, settings: dict[str, Any], build: Callable[[], Tensors]) -> Tensors:
    """What ``build`` gave for these settings, which are plain values. No code in the file is run."""
    key = json.dumps(settings, sort_keys=True)
    path = folder / f"{name}-{_digest(key, {})[:20]}.pt"
    if os.path.exists(path):
        if (tensors := _read(path, key)) is not None:
            return tensors
        warn(f"The cached generator {path} is damaged, and is trained again.")
    tensors = build()
    try:
        write_checkpoint({"settings": key, "tensors": tensors, "digest": _digest(key, tensors)}, path)
    except (OSError, RuntimeError) as error:
        warn(
            f"The generator could not be cached in {folder} ({error}), so it will be trained again next time. "
            "Pass a cache_dir that can be written, or set CORNN_CACHE_DIR."
        )
    return tensors


def _read(path: Path, key: str) -> Tensors | None:
    try:
        entry = torch.load(path, map_location="cpu", weights_only=True)
        return entry["tensors"] if entry["digest"] == _digest(key, entry["tensors"]) else None
    except Exception:  # damage can surface as almost any error, and the remedy is always the same
        return None


def _digest(key: str, tensors: Tensors) -> str:
    """torch.load does not notice changed bytes within a tensor. This does."""
    digest = hashlib.sha256(key.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode() + tensor.numpy().tobytes())
    return digest.hexdigest()
