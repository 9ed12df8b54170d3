"""The model file: a Lightning checkpoint of tensors and plain values, with a format version."""

import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from cornn_lightning.atomic import atomic_path
from cornn_lightning.errors import InputError, MissingFileError
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.model.noise import DrivingNoise

FORMAT_VERSION = 3
_RENAMED_IN_VERSION_3 = {"trust": "blend", "doubt": "weight_error", "step_noise": "process_noise"}


def write_checkpoint(checkpoint: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the whole file or nothing."""
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        torch.save(checkpoint, stream)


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
    own = checkpoint["cornn"]
    if version == 1:  # it had no arguments for units and filter
        kind = "filtered" if checkpoint["state_dict"]["observation.filtered"] else "exact"
        own |= {"measurement": kind, "calibrated": True, "unset_time_constants": []}
    if version == 2:  # an interrupted joint fit goes on from the model, and not from its own unknowns
        own["solver"] = {
            name: part for name, part in own["solver"].items() if name not in ("problem", "best", "rule")
        }
        if shooting := own["solver"].get("shooting"):
            shooting["regularization"] = shooting.pop("caution")
    own["format_version"] = FORMAT_VERSION
    return own


def migrate_tensors(state: dict[str, Any], prefix: str) -> None:
    """Bring the ``state_dict`` of an earlier version up to date, in place."""
    if (start := f"{prefix}observation.") + "filtered" in state:
        # Version 1 kept units and filter together, and knew of no noise.
        old = {name.removeprefix(start): state.pop(name) for name in list(state) if name.startswith(start)}
        for name, blank in Measurement(len(old["center"]), len(old["input_center"])).state_dict().items():
            state[f"{prefix}measurement.{name}"] = old.pop(name, blank)
        state |= DrivingNoise().state_dict(prefix=f"{prefix}noise.")
        if old.pop("filtered"):
            old["blend"] = torch.ones(len(old["own_weights"]))
            state |= {f"{prefix}state_estimate.{name}": tensor for name, tensor in old.items()}
    for before, now in _RENAMED_IN_VERSION_3.items():
        if f"{prefix}state_estimate.{before}" in state:
            state[f"{prefix}state_estimate.{now}"] = state.pop(f"{prefix}state_estimate.{before}")
