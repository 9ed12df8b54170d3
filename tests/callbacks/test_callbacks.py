import io

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from PIL import Image
from sklearn.metrics import r2_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

from cornn_lightning import CORNN, InputError
from cornn_lightning.callbacks import R2, Pictures, WeightCorrelation, pictures
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.fitting.trainer import quiet_lightning, quiet_trainer


@pytest.fixture(scope="module")
def data():
    return ChaoticDataModule(20, 300, n_inputs=1, chunk_frames=40)


def train(callbacks, logger, *loaders, **given):
    model = CORNN(20, 1, tol=0)
    trainer = quiet_trainer(3, callbacks, logger=logger, limit_val_batches=1.0)
    with quiet_lightning():
        trainer.fit(model, *loaders, **given)
    return model, trainer


def test_scores_match_numpy_and_scikit_learn_and_need_no_pictures(data, monkeypatch):
    monkeypatch.setattr(pictures, "as_pixels", lambda draw: pytest.fail("drew for a logger that takes no picture"))
    correlation = WeightCorrelation()
    model, trainer = train([correlation, R2(horizon=4), Pictures()], CSVLogger("."), data)
    logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
    pair = data.true_weight.flatten(), model.recurrent_weight.flatten()
    assert logged["weight_correlation"] == pytest.approx(np.corrcoef(*pair)[0, 1])
    assert logged["weight_slope"] == pytest.approx(np.polyfit(*pair, 1)[0])
    assert len(correlation.history) == 3
    (rates,), (inputs,) = data.simulation("val")
    for name, horizon in (("one_step", 1), ("free_running", 4)):
        ends = model.simulate(rates[:-horizon], inputs=inputs.unfold(0, horizon, 1).mT)[:, -1]
        expected = r2_score(rates[horizon:], ends, multioutput="variance_weighted")
        assert logged[f"val_r2_{name}"] == pytest.approx(expected, abs=1e-5)


def test_tensorboard_gets_pictures_with_no_flag(data):
    train([WeightCorrelation(), R2()], TensorBoardLogger(".", name="", version=""), data)
    events = EventAccumulator(".").Reload()
    assert set(events.Tags()["images"]) == {"weights/fitted", "weights/against_true", "traces"}
    assert len(events.Scalars("weight_correlation")) == 3
    for tag in events.Tags()["images"]:
        pixels = np.array(Image.open(io.BytesIO(events.Images(tag)[0].encoded_image_string)))
        assert (np.ptp(pixels, axis=2) > 50).mean() > 0.001, f"{tag} has no colour"


@pytest.mark.parametrize(
    ("form", "title"), [("trials", "Training data"), ("several", "Validation data"), ("pairs", None)]
)
def test_traces_come_from_a_users_own_loader(data, monkeypatch, form, title):
    titles = []
    monkeypatch.setattr(
        pictures, "log_picture", lambda _, tag, draw: titles.append(draw().axes[0].get_title("left"))
    )
    rates, inputs = data.activity, data.inputs
    parts = (rates[0, :-1], inputs[0], rates[0, 1:]) if form == "pairs" else (rates, inputs)
    loader = DataLoader(TensorDataset(*parts), batch_size=100)
    train([R2()], TensorBoardLogger("."), loader, [loader] if form == "several" else None)
    assert titles == ([title] if title else [])


def test_weight_correlation_needs_the_truth():
    with pytest.raises(InputError, match="needs the true weights"):
        train([WeightCorrelation()], False, RecordingDataModule(torch.zeros(50, 20), torch.zeros(50, 1)))
