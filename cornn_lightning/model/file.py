"""The model file: a Lightning checkpoint of tensors and plain values, with a format version."""

import os
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import torch

from cornn_lightning.atomic import atomic_path
from cornn_lightning.errors import InputError, MissingFileError
from cornn_lightning.memory import is_out_of_memory
from cornn_lightning.model.conditions import Conditions
from cornn_lightning.model.dynamics import Network
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.model.noise import DrivingNoise
from cornn_lightning.model.nuisance import Nuisance

FORMAT_VERSION = 7
_UNREADABLE = (zipfile.BadZipFile, RuntimeError, EOFError, OSError, LookupError, ValueError)
_FOLDER = 0x10  # among a zip entry's attributes
_RENAMED_IN_VERSION_3 = {"trust": "blend", "doubt": "weight_error", "step_noise": "process_noise"}


def write_checkpoint(checkpoint: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the whole file or nothing."""
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        torch.save(_without_views(checkpoint), stream)


def _without_views(part: Any) -> Any:
    """Of a view, ``torch.save`` would write all that lies behind it."""
    if isinstance(part, torch.Tensor):
        return part.clone() if part.untyped_storage().nbytes() > part.nbytes else part
    if isinstance(part, dict):
        return {name: _without_views(item) for name, item in part.items()}
    return [_without_views(item) for item in part] if isinstance(part, list) else part


def check_intact(file: str | os.PathLike[str] | IO[bytes]) -> None:
    """Refuse a file that fails its zip checksums, which ``torch.load`` does not look at."""
    try:
        with zipfile.ZipFile(file) as archive:
            # No checksum covers the mark of a folder, and torch would leave such a tensor uninitialised.
            folders = (
                part.filename for part in archive.infolist() if part.external_attr & _FOLDER and part.file_size
            )
            failed = archive.testzip() or next(folders, None)
    except (*_UNREADABLE, zlib.error) as error:
        raise damaged(file, "it cannot be read as a zip archive") from error
    if failed is not None:
        raise damaged(file, f"its part {failed} is not as it was written")


def damaged(file: str | os.PathLike[str] | IO[bytes], reason: str) -> InputError:
    return InputError(
        f"{file if isinstance(file, str | os.PathLike) else 'The checkpoint'} is damaged, or is not a model file: "
        f"{reason}. Copy it again, or give another file written by CORNN.save or by a Trainer."
    )


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a file from ``CORNN.save`` or from a Trainer, without running any code in it."""
    if not Path(path).is_file():
        raise MissingFileError(f"There is no model file at {path}. Give the path of a .ckpt file.")
    check_intact(path)
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (*_UNREADABLE, pickle.UnpicklingError) as error:
        if is_out_of_memory(error):
            raise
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
    if version == 2 and (shooting := own["solver"].get("shooting")):
        shooting["regularization"] = shooting.pop("caution")
    if version < 4:  # the traces were among the scores
        own["held_out_traces"] = (own["metrics"].get("held_out") or {}).pop("traces", None)
    if version < 5 and "choices" in own["metrics"]:  # every network had full rank
        own["metrics"]["choices"]["rank"] = None
    for state in (own.get("solver"), own.get("resume_state")) if version < 6 else ():
        if state and "problem" in state:  # an interrupted joint fit goes on from the model, not from its copy
            for name in ("problem", "best", "rule"):
                state.pop(name, None)
    own.setdefault("conditions", [])
    own["format_version"] = FORMAT_VERSION
    return own


def sizes_of(state: dict[str, Any]) -> dict[str, int]:
    """The arguments that a ``state_dict`` shows by its shapes, which a subclass may not have recorded."""
    if "network.loadings" in state:
        (n_neurons, rank), n_inputs = state["network.loadings"].shape, state["network.input_factor"].shape[1]
        return {"n_neurons": n_neurons, "n_inputs": n_inputs, "rank": rank, "gating": "network.gates" in state}
    n_neurons, width = state["network.linear.weight"].shape
    return {"n_neurons": n_neurons, "n_inputs": width - n_neurons}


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
    if f"{prefix}measurement.center" in state and f"{prefix}blend" not in state:
        _add_parts_of_version_3(state, prefix)
    if f"{prefix}measurement.center" in state:
        for name, blank in before_any_stimulation(len(state[f"{prefix}measurement.center"])).items():
            state.setdefault(prefix + name, blank)
        for name, blank in Conditions().state_dict(prefix=f"{prefix}condition_means.").items():
            state.setdefault(name, blank)
    if f"{prefix}state_estimate.process_noise" in state:
        state.setdefault(f"{prefix}state_estimate.is_two_stage", torch.tensor(False))


def before_any_stimulation(n_neurons: int) -> dict[str, torch.Tensor]:
    """A new model's buffers, which earlier versions lack."""
    return {
        "stimulation_gain": torch.ones(n_neurons),
        "stimulated": torch.zeros(n_neurons, dtype=torch.bool),
        "stimulation_timing": torch.zeros(2),
        "is_nonnegative": torch.tensor(False),
    }


def _add_parts_of_version_3(state: dict[str, Any], prefix: str) -> None:
    """Version 2 had no nuisance and one indicator, and blended a joint model with each neuron's own past alone."""
    n, indicator = len(state[f"{prefix}measurement.center"]), state[f"{prefix}measurement.indicator"]
    state |= Nuisance(n).state_dict(prefix=f"{prefix}nuisance.")
    state[f"{prefix}measurement.indicators"], state[f"{prefix}blend"] = indicator.repeat(n), torch.ones(0)
    if f"{prefix}state_estimate.process_noise" not in state:
        return
    blend, own_weights = (state.pop(f"{prefix}state_estimate.{name}") for name in ("blend", "own_weights"))
    if len(blend):
        # That is a filtered model in the same units, whose network adds nothing.
        inner, units = f"{prefix}regressions.", f"{prefix}measurement."
        state |= {
            inner + name.removeprefix(prefix): part for name, part in state.items() if name.startswith(units)
        }
        for name in ("indicator", "indicators", "smoothing"):
            state[f"{inner}measurement.{name}"] = torch.zeros_like(state[units + name])
        state |= Network(n, len(state[f"{units}input_center"]), bias=True).state_dict(prefix=f"{inner}network.")
        state |= DrivingNoise().state_dict(prefix=f"{inner}noise.") | Nuisance(n).state_dict(
            prefix=f"{inner}nuisance."
        )
        own = {
            "own_weights": own_weights,
            "state_weights": 0 * own_weights[0],
            "own_decay": torch.zeros(n),
            "blend": 0 * blend,
        }
        state |= {f"{inner}state_estimate.{name}": part for name, part in own.items()}
        state[f"{prefix}blend"], state[f"{inner}blend"] = blend, torch.ones(0)
