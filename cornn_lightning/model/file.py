"""The model file: a Lightning checkpoint of tensors and plain values, with a format version."""

import os
import pickle
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from cornn_lightning.atomic import atomic_path
from cornn_lightning.errors import InputError, MissingFileError
from cornn_lightning.model.causal_filter import CausalFilter
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.model.noise import DrivingNoise
from cornn_lightning.model.observer import Observer
from cornn_lightning.model.state import StateEstimate

if TYPE_CHECKING:
    from cornn_lightning.model.dynamical_model import DynamicalModel

FORMAT_VERSION = 2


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
    if version == 1:
        _from_version_1(checkpoint)
    return checkpoint["cornn"]


def _from_version_1(checkpoint: dict[str, Any]) -> None:
    """Version 1 had no arguments for units and filter. Its tensors are moved by :func:`make_room`."""
    kind = "filtered" if checkpoint["state_dict"]["observation.filtered"] else "exact"
    checkpoint["cornn"] |= {
        "format_version": 2,
        "measurement": kind,
        "calibrated": True,
        "unset_time_constants": [],
    }


def make_room(model: "DynamicalModel", state: dict[str, Any], prefix: str) -> None:
    """Before loading: bring the state up to date, and give the model the parts and sizes that it has there."""
    if f"{prefix}observation.filtered" in state:
        _tensors_from_version_1(model, state, prefix)
    if f"{prefix}measurement.center" not in state:
        return
    marks = {"step_noise": Observer, "state_weights": CausalFilter}
    kind = next((kind for name, kind in marks.items() if f"{prefix}state_estimate.{name}" in state), None)
    if type(model.state_estimate) is not (kind or StateEstimate):
        model.state_estimate = (kind(model.n_neurons) if kind else StateEstimate()).to(model.recurrent_weight)
    for part in ("state_estimate", "noise"):
        for name, buffer in list(getattr(model, part).named_buffers()):
            if (stored := state.get(f"{prefix}{part}.{name}")) is not None and stored.shape != buffer.shape:
                setattr(getattr(model, part), name, buffer.new_zeros(stored.shape))


def _tensors_from_version_1(model: "DynamicalModel", state: dict[str, Any], prefix: str) -> None:
    """Version 1 kept units and filter together, as ``observation``, and knew of no noise."""
    start = f"{prefix}observation."
    old = {name.removeprefix(start): state.pop(name) for name in list(state) if name.startswith(start)}
    for name, blank in Measurement(model.n_neurons, model.n_inputs).state_dict().items():
        state[f"{prefix}measurement.{name}"] = old.pop(name, blank)
    state |= DrivingNoise().state_dict(prefix=f"{prefix}noise.")
    if old.pop("filtered"):
        old["trust"] = torch.ones(len(old["own_weights"]))
        state |= {f"{prefix}state_estimate.{name}": tensor for name, tensor in old.items()}
