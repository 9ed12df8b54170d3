import copy
import io
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from experiments import JOINT
from problems import train

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.evaluation import weight_correlation
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.optim import Dale, Proximal
from cornn_lightning.report import plot_traces

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def noisy():
    rates = ChaoticDataModule(8, 600, input_noise=0.3).activity[0].numpy()
    return 100 + 30 * (rates + np.random.default_rng(0).normal(0, 0.2, rates.shape))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_model_comes_back_whole(noisy, dtype):
    recording = cornn.Recording(noisy[:300], dt=0.05, neuron_ids=list("abcdefgh"), regions=["V1", "V2"] * 4)
    model = cornn.fit(
        recording, dtype=dtype, dynamics="rate", measurement="gaussian", constraints=Dale([1, -1] * 4)
    )
    model.save("folder/model.ckpt", with_recording=True)
    expected = copy.deepcopy(model).partial_fit(noisy[550:]).recurrent_weight
    for twin in (cornn.load("folder/model.ckpt"), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert (twin.dt, twin.neuron_ids, twin.regions) == (0.05, recording.neuron_ids, recording.regions)
        assert twin.metrics == model.metrics and twin.converged
        assert repr(twin.held_out_traces) == repr(model.held_out_traces)
        assert torch.equal(twin.forecast(noisy), model.forecast(noisy))
        assert torch.equal(twin.partial_fit(noisy[550:]).recurrent_weight, expected)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.ckpt")), ids=lambda path: path.stem)
@pytest.mark.parametrize("load", [cornn.load, cornn.CORNN.load_from_checkpoint], ids=["load", "lightning"])
def test_files_of_every_format_version_open(path, load):
    load(path).save("again.ckpt", with_recording=True)
    model, saved = cornn.load("again.ckpt"), np.load(path.with_suffix(".npz"))
    np.testing.assert_allclose(model.forecast(saved["activity"]), saved["forecast"], rtol=1e-4, atol=1e-5)
    before, updated = model.recurrent_weight.clone(), model.partial_fit(saved["activity"]).recurrent_weight
    if model.hparams["measurement"] in ("exact", "filtered"):
        np.testing.assert_allclose(updated, saved["updated_weight"], rtol=1e-3, atol=1e-4)
    elif path.stem.startswith("version-2"):  # the stored update counted the ridge again, and so shrank the weights
        assert 0 < (updated - before).norm() < np.linalg.norm(saved["updated_weight"] - before.numpy()) / 2
    else:
        assert 0 < (updated - before).norm() < before.norm()


def test_a_version_3_file_keeps_its_frames_and_its_traces():
    model, saved = cornn.load(STORED / "version-3-frames.ckpt"), np.load(STORED / "version-3-frames.npz")
    assert "traces" not in model.metrics["held_out"] and plot_traces(model).axes[0].lines
    n_kept = len(model.solver.state_dict()["frames"]["activity"])
    updated = model.partial_fit(saved["activity"]).recurrent_weight.numpy()
    assert len(model.solver.state_dict()["frames"]["activity"]) == n_kept + len(saved["activity"])
    assert np.corrcoef(updated.ravel(), saved["updated_weight"].ravel())[0, 1] > 0.98


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_a_joint_fit_that_version_5_interrupted_goes_on_from_its_model():
    path, activity = STORED / "interrupted" / "version-5.ckpt", np.load(STORED / "version-6-joint.npz")["activity"]
    assert "problem" in torch.load(path)["cornn"]["solver"]
    model, stored = cornn.CORNN(8, measurement="gaussian", alpha="auto", bias=True), cornn.load(path)
    quiet_trainer(6).fit(model, RecordingDataModule(activity, validation=0), ckpt_path=path)
    assert model.solver.outcome().iterations > 2
    assert weight_correlation(model.recurrent_weight, stored.recurrent_weight) > 0.8


def test_a_stored_joint_model_forecasts_as_it_did():
    model, saved = cornn.load(STORED / "version-6-joint.ckpt"), np.load(STORED / "version-6-joint.npz")
    assert model.has_drift and len(model.nuisance.artefact_times) == 1 and model.regressions is None
    np.testing.assert_allclose(model.forecast(saved["activity"]), saved["forecast"], rtol=1e-3, atol=1e-4)


def test_a_stored_model_keeps_its_gates_and_conditions():
    model, saved = (
        cornn.load(STORED / "gated" / "version-7.ckpt"),
        dict(np.load(STORED / "gated" / "version-7.npz")),
    )
    expected = saved.pop("runs")
    assert model.is_gated and model.conditions == [0, 1]
    np.testing.assert_allclose(model.reproduce(**saved), expected, rtol=1e-3, atol=1e-3)


def test_a_file_from_before_low_ranks_has_full_rank():
    path = STORED / "version-4-summary.ckpt"
    stored, model = torch.load(path), cornn.load(path)
    assert stored["cornn"]["format_version"] == 4 and "rank" not in stored["cornn"]["metrics"]["choices"]
    assert model.rank is None and model.metrics["choices"]["rank"] is None and model.hparams["rank"] == "full"


def test_a_stored_low_rank_model_runs_as_it_did():
    model, saved = cornn.load(STORED / "version-5-low-rank.ckpt"), np.load(STORED / "version-5-low-rank.npz")
    assert model.rank == model.metrics["choices"]["rank"] == 2
    np.testing.assert_allclose(model.simulate(saved["run"][0], 20, noise=True), saved["run"], rtol=1e-3, atol=1e-5)


def test_a_failed_save_keeps_the_old_file():
    (model := cornn.CORNN(3)).save("model.ckpt")
    model.metrics = {"cannot be saved": lambda: 0}
    with pytest.raises((pickle.PicklingError, AttributeError)):
        model.save("model.ckpt")
    assert os.listdir() == ["model.ckpt"] and cornn.load("model.ckpt").metrics == {}


def test_code_in_a_file_is_not_run():
    class Payload:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    torch.save({"cornn": Payload()}, "model.ckpt")
    with pytest.raises(cornn.InputError, match="not safe"):
        cornn.load("model.ckpt")
    assert not Path("ran").exists()


def test_other_files_are_refused_with_the_reason():
    with pytest.raises(FileNotFoundError, match=r"no model file at absent\.ckpt"):
        cornn.load("absent.ckpt")
    cornn.CORNN(3).save("model.ckpt")
    Path("cut.ckpt").write_bytes(Path("model.ckpt").read_bytes()[:500])
    with pytest.raises(cornn.InputError, match="damaged"):
        cornn.load("cut.ckpt")
    checkpoint = torch.load("model.ckpt")
    checkpoint["cornn"]["format_version"] += 1
    torch.save(checkpoint, "model.ckpt")
    with pytest.raises(cornn.InputError, match="Upgrade"):
        cornn.load("model.ckpt")


def from_stream(path):
    return cornn.CORNN.load_from_checkpoint(io.BytesIO(Path(path).read_bytes()))


@pytest.mark.parametrize("load", [cornn.load, cornn.CORNN.load_from_checkpoint, from_stream])
def test_a_file_with_any_byte_changed_is_refused_or_gives_the_same_model(load):
    model, rng, refused = cornn.load(STORED / "version-2-exact.ckpt"), np.random.default_rng(0), 0
    model.save("model.ckpt")
    whole = Path("model.ckpt").read_bytes()
    for place in rng.choice(len(whole), 60, replace=False):
        damaged = bytearray(whole)
        damaged[place] ^= int(rng.integers(1, 256))
        Path("damaged.ckpt").write_bytes(damaged)
        try:
            twin = load("damaged.ckpt")
        except cornn.InputError as error:
            refused += "damaged" in str(error)
        else:
            torch.testing.assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)
            assert twin.metrics == model.metrics
    assert refused > 20


def test_a_tensor_that_the_index_marks_as_a_folder_is_refused():
    cornn.CORNN(3).save("model.ckpt")
    whole = bytearray(Path("model.ckpt").read_bytes())
    with zipfile.ZipFile("model.ckpt") as archive:
        name = next(part.filename for part in archive.infolist() if "/data/" in part.filename and part.file_size)
    whole[whole.index(name.encode(), whole.index(b"PK\x01\x02")) - 8] ^= 0x10
    Path("model.ckpt").write_bytes(whole)
    with pytest.raises(cornn.InputError, match=name):
        cornn.load("model.ckpt")


def test_a_run_does_not_resume_from_a_damaged_checkpoint():
    model, data, path = cornn.CORNN(5), ChaoticDataModule(5, 100), Path("run.ckpt")
    train(model, data, 2).save_checkpoint(path)
    weights = model.network.linear.weight.detach().numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weights, bytes(len(weights))))
    with pytest.raises(cornn.InputError, match=r"run\.ckpt is damaged"):
        train(cornn.CORNN(5), data, 3, ckpt_path=path)


def test_a_constraint_of_the_users_must_be_given_again(noisy):
    box = Proximal(lambda weight, step: weight.clamp(-0.1, 0.1), hard=True)
    cornn.fit(noisy, constraints=box, max_iter=2, **JOINT).save("model.ckpt")
    with pytest.raises(cornn.InputError, match="give the constraints again"):
        cornn.load("model.ckpt").partial_fit(noisy)
    assert cornn.load("model.ckpt", constraints=box).partial_fit(noisy[:60]).recurrent_weight.abs().max() <= 0.1
