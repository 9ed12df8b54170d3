"""The model file: a Lightning checkpoint of tensors and plain values, with a format version."""

import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from cornn_lightning.atomic import atomic_path
from cornn_lightning.errors import InputError, MissingFileError

FORMAT_VERSION = 2


def write_checkpoint(checkpoint: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the whole file or nothing."""
    with atomic_path(path) as scratch:
        torch.save(checkpoint, scratch)


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a file from ``CORNN.save`` or from a Trainer, without running any code in it."""
    if not Path(path).is_file():
        raise MissingFileError(f"There is no model file at {path}. Give the path of a .ckpt file.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (
        pickle.UnpicklingError,
        zipfile.BadZipFile,
        RuntimeError,
        EOFError,
        OSError,
        LookupError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path} is not a model file: it is damaged, or holds objects that are not safe to load. "
            "Give a file written by CORNN.save or by a Trainer."
        ) from error
    own_section(checkpoint, str(path))
    return checkpoint


def own_section(checkpoint: Any, name: str = "The checkpoint") -> dict[str, Any]:
    """What CORNN stores beside Lightning's entries, if this release can read it.

    A checkpoint of an older format is brought up to date, in place.
    """
    if not isinstance(checkpoint, dict) or "cornn" not in checkpoint:
        raise InputError(f"{name} does not hold a CORNN model. Give a file written by CORNN.save or by a Trainer.")
    version = checkpoint["cornn"]["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade cornn_lightning."
        )
    if version == 1:
        _from_version_1(checkpoint)
    return checkpoint["cornn"]


def _from_version_1(checkpoint: dict[str, Any]) -> None:
    """Version 1 kept units and filter together, as ``observation``, and had no arguments for them."""
    state = checkpoint["state_dict"]
    filtered = bool(state.pop("observation.filtered"))
    for name in ("center", "scale", "input_center", "input_scale", "active"):
        state[f"measurement.{name}"] = state.pop(f"observation.{name}")
    for name in ("state_weights", "own_weights", "own_decay"):
        weights = state.pop(f"observation.{name}")
        if filtered:
            state[f"state_estimate.{name}"] = weights
    kind = "filtered" if filtered else "exact"
    checkpoint["cornn"] |= {"format_version": 2, "measurement": kind, "calibrated": True}
