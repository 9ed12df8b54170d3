"""Whatever the model, nothing in its file or its metrics follows the recording in time."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from experiments import JOINT, Brain
from lightning.pytorch.callbacks import ModelCheckpoint
from numpy.lib.stride_tricks import sliding_window_view
from problems import train

import cornn_lightning as cornn
from cornn_lightning.data import checks
from cornn_lightning.datamodules import RecordingDataModule
from cornn_lightning.solvers.latent import updates
from cornn_lightning.solvers.wide import WideSolver

pytestmark = [
    pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning"),
    pytest.mark.usefixtures("short_descents"),
]
STORED, RUN = Path(__file__).parent / "stored", 16
BRAIN = Brain(6, g=1.5, input_noise=1.0, alpha=0.3)
LIGHT = BRAIN.pulses(400, 2) * BRAIN.rng.uniform(0.5, 1, (400, 6)).astype(np.float32)
RATES, ACTIVITY = BRAIN.run(400, LIGHT)
INPUTS, COUNTS = BRAIN.rng.normal(size=(400, 1)), BRAIN.rng.poisson(10 + 10 * RATES).astype(np.float32)
QUICK = JOINT | {"max_iter": 2}
KINDS = {
    "exact": ({"activity": RATES, "inputs": INPUTS}, {"measurement": "exact", "validation": 0.2}),
    "filtered": ({"activity": ACTIVITY}, {"measurement": "filtered", "validation": 0.2}),
    "light": ({"activity": ACTIVITY, "inputs": INPUTS, "stimulation": LIGHT}, {"validation": 0.2}),
    "nuisance": ({"activity": ACTIVITY}, {"drift": True, "artefacts": 1, "hidden_inputs": 1, "max_iter": 4}),
    "calcium": ({"activity": ACTIVITY}, {"measurement": "calcium", "dtype": torch.float64}),
    "counts": ({"activity": COUNTS}, {"measurement": "poisson"}),
    "constrained": ({"activity": ACTIVITY}, {"constraints": cornn.optim.L1(1e-4)}),
    "low rank": (
        {"activity": ACTIVITY, "inputs": INPUTS, "stimulation": LIGHT},
        {"rank": 2, "dynamics": "auto", "validation": 0.2},
    ),
    "low rank, counts": ({"activity": COUNTS}, {"rank": 2, "dynamics": "auto", "measurement": "poisson"}),
    "reproduce": ({"activity": ACTIVITY.reshape(20, 20, 6)}, {"reproduce": True, "max_iter": 4}),
}


@pytest.fixture(autouse=True)
def _hurry(monkeypatch):
    monkeypatch.setattr(updates, "_MOST_SETTLING_ROUNDS", 1)
    monkeypatch.setattr(updates, "_FRAMES_PER_NEURON", 0)


def arrays_in(part):
    if isinstance(part, torch.Tensor):
        assert part.untyped_storage().nbytes() <= part.nbytes, "a view brings along what lies behind it"
        yield part.double().numpy()
    elif isinstance(part, list) and part and all(isinstance(item, float | None) for item in part):
        yield np.array(part, float)
    elif isinstance(part, dict | list | tuple):
        for item in part.values() if isinstance(part, dict) else part:
            yield from arrays_in(item)


def runs_in(array):
    """Each stretch along each axis, without its offset and its scale."""
    found = [np.zeros((0, RUN))]
    for axis in np.flatnonzero(np.array(array.shape) >= RUN):
        found.append(sliding_window_view(array, RUN, axis).reshape(-1, RUN))
    runs = np.concatenate(found)
    runs = runs[np.isfinite(runs).all(1) & (np.count_nonzero(np.diff(runs), axis=1) > RUN / 3)]
    runs = runs - runs.mean(1, keepdims=True)
    return runs / np.linalg.norm(runs, axis=1, keepdims=True)


def shows(stored, *series):
    """Whether a stretch of a trace or of a frame is stored, in any units."""
    recorded = np.concatenate([runs_in(np.asarray(each, float)) for each in series])
    return any((np.abs(runs_in(array) @ recorded.T) > 0.9999).any() for array in arrays_in(stored))


def saved(model, **options):
    model.save("model.ckpt", **options)
    return torch.load("model.ckpt", weights_only=True)


def longest_axis(stored):
    return max(max(array.shape, default=0) for array in arrays_in(stored))


def assert_free_of(model, *series):
    stored = saved(model)
    assert not shows(stored, *series)
    # Nor is there room for an estimate for each frame, bin or knot of the drift.
    del stored["cornn"]["metrics"]
    assert stored["state_dict"].pop("network.noise_profile", torch.ones(1)).eq(1).all()  # it needs many trials
    assert longest_axis(stored) < 24


@pytest.mark.parametrize("kind", KINDS)
def test_no_kind_of_model_stores_its_recording_and_each_goes_on_without(kind):
    data, options = KINDS[kind]
    model = cornn.fit(**data, **QUICK | options)
    assert not shows(json.loads(json.dumps(model.metrics)), *data.values())
    keeps_frames = kind not in ("reproduce", "low rank, counts")  # the other low rank keeps the report's traces
    assert shows(saved(model, with_recording=True), data["activity"]) == keeps_frames
    untouched = copy.deepcopy(model)
    assert_free_of(model, *data.values())

    loaded, new = cornn.load("model.ckpt"), {name: part[:60] for name, part in data.items()}
    assert torch.equal(loaded.forecast(**data), model.forecast(**data))
    for forgetting in (1, 0.9):
        before = loaded.recurrent_weight.clone()
        assert 0 < (loaded.partial_fit(**new, forgetting=forgetting).recurrent_weight - before).norm() < np.inf
    assert torch.equal(model.partial_fit(**new).recurrent_weight, untouched.partial_fit(**new).recurrent_weight)
    assert_free_of(model, *data.values())


def test_sessions_and_the_frames_that_come_after_loading_are_left_out():
    sessions = [BRAIN.session(250, np.arange(6)[first:]) for first in (0, 1, 0)]
    assert_free_of(cornn.fit(sessions[:2], **QUICK), *(each.activity for each in sessions))
    model = cornn.load("model.ckpt").partial_fit(sessions[2], new_session=True)
    assert shows(saved(model, with_recording=True), sessions[2].activity)
    assert_free_of(model, *(each.activity for each in sessions))


@pytest.mark.parametrize("measurement", ["exact", "filtered"])
def test_more_neurons_than_frames(measurement, monkeypatch):
    monkeypatch.setattr(checks, "_NARROW", 10)
    rates = Brain(60, g=1.5, input_noise=1.0, alpha=0.3).run(50)[0]
    train(model := cornn.CORNN(60, measurement=measurement), RecordingDataModule(rates[:30], validation=0), 50)
    assert isinstance(model.solver, WideSolver)
    assert measurement == "filtered" or shows(saved(model, with_recording=True), rates)
    assert not shows(saved(model), rates, model.solver.state_dict()["x"])
    assert not shows(saved(cornn.load("model.ckpt").partial_fit(rates[30:])), rates)


@pytest.mark.parametrize("solver", ["newton", "adam", "sgd", "bptt", "force"])
def test_the_baselines(solver):
    train(model := cornn.CORNN(6, solver=solver), RecordingDataModule(RATES[:50], validation=0), 1)
    assert_free_of(model, RATES)


def test_a_trainers_checkpoint_from_mid_run_and_an_old_file_are_cleared_by_saving_again():
    every_epoch = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    data = RecordingDataModule(ACTIVITY, validation=0)
    train(cornn.CORNN(6, measurement="gaussian"), data, 2, [every_epoch], enable_checkpointing=True)
    train(
        cornn.CORNN(6, rank=2),
        data,
        2,
        [ModelCheckpoint("low", "{epoch}", save_top_k=-1)],
        enable_checkpointing=True,
    )
    for path in ("epoch=0.ckpt", "epoch=1.ckpt", "low/epoch=0.ckpt", STORED / "version-3-frames.ckpt"):
        model = cornn.load(path)
        assert longest_axis(saved(model, with_recording=True)) > 100
        assert_free_of(model, ACTIVITY)


def test_the_ranges_are_not_samples_and_still_bound_them():
    model = cornn.fit(ACTIVITY, **JOINT | {"measurement": "filtered"})
    profile = saved(model)["cornn"]["profile"]
    assert not any(np.isin(profile[name], ACTIVITY).any() for name in ("lowest", "highest", "quantiles"))
    margins = np.stack([ACTIVITY.min(0) - profile["lowest"].numpy(), profile["highest"].numpy() - ACTIVITY.max(0)])
    assert (margins > 0).all() and (margins < np.ptp(ACTIVITY, axis=0) / 100).all()


def test_a_view_is_written_without_what_lies_behind_it():
    (model := cornn.CORNN(6)).network.alpha = torch.tensor(RATES).abs()[0]
    assert_free_of(model, RATES)
