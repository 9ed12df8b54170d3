from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from problems import FIGURE_3, correlation, train
from torch.utils.data import DataLoader, TensorDataset

import cornn_lightning as cornn
from cornn_lightning import CORNN
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.optim import L1

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.ConvergenceWarning")


@pytest.fixture(scope="module")
def data():
    return ChaoticDataModule(30, 100, n_trials=6, input_noise=0.05, chunk_frames=220, **FIGURE_3)


@pytest.mark.filterwarnings("ignore")
def test_a_stock_trainer_converges_stops_and_writes_a_checkpoint(data):
    model, trainer = CORNN(30, alpha=0.1), L.Trainer(max_epochs=100)
    trainer.fit(model, data)
    assert model.converged and trainer.global_step == trainer.current_epoch < 100
    assert correlation(model, data) > 0.98 and not model.recurrent_weight.diagonal().any()
    (path,) = Path().glob("lightning_logs/*/checkpoints/*.ckpt")
    for loaded in (cornn.load(path), CORNN.load_from_checkpoint(path)):
        assert torch.equal(loaded.recurrent_weight, model.recurrent_weight)
    assert trainer.test(model, data)[0]["test_loss"] < 0.01
    predicted = torch.cat(trainer.predict(model, data))
    torch.testing.assert_close(predicted, model.forecast(data.simulation("test").rates, 1)[:, :-1].flatten(0, 1))


def test_an_unfinished_run_warns(data):
    with pytest.warns(cornn.ConvergenceWarning, match="after 2 iterations"):
        train(model := CORNN(30), data, 2)
    assert model.converged is False


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "huber"}, {"algorithm": "paper"}, {"constraints": L1(1e-4)}, {"alpha": "auto"}],
    ids=str,
)
def test_a_resumed_run_ends_with_the_same_weights(data, options):
    whole, first, second = (CORNN(30, tol=0, **options) for _ in range(3))
    train(whole, data, 9)
    train(first, data, 4).save_checkpoint("half.ckpt")
    train(second, data, 9, ckpt_path="half.ckpt")
    assert torch.equal(second.recurrent_weight, whole.recurrent_weight) and torch.equal(second.alpha, whole.alpha)


def test_a_run_that_crashed_in_mid_epoch_ends_with_the_same_weights(data):
    class Crash(L.Callback):
        def on_train_batch_end(self, trainer, module, outputs, batch, index):
            if (trainer.current_epoch, index) == (2, 0):
                trainer.save_checkpoint("crash.ckpt")
                raise OSError

    train(whole := CORNN(30), data, 100)
    with pytest.raises(OSError):
        train(CORNN(30), data, 100, [Crash()])
    train(resumed := CORNN(30), data, 100, ckpt_path="crash.ckpt")
    assert torch.equal(resumed.recurrent_weight, whole.recurrent_weight)


def test_the_monitored_loss_belongs_to_the_saved_weights(data):
    best = ModelCheckpoint("checkpoints", monitor="val_loss")
    train(CORNN(30, init="random"), data, 3, [best], enable_checkpointing=True, limit_val_batches=1.0)
    rates = data.simulation("val").rates
    error = cornn.load(best.best_model_path).forecast(rates, 1)[:, :-1] - rates[:, 1:]
    relative = error.square().mean((0, 1)) / rates[:, 1:].var((0, 1), correction=0)
    assert float(best.best_model_score) == pytest.approx(float(relative.mean()), rel=1e-4)


def test_mixed_precision_does_not_reach_the_solver(data):
    train(plain := CORNN(30), data, 4)
    train(mixed := CORNN(30), data, 4, precision="bf16-mixed")
    assert torch.equal(mixed.recurrent_weight, plain.recurrent_weight)
    with pytest.raises(cornn.InputError, match="precision of 32 or 64"):
        train(CORNN(30), data, 4, precision="bf16-true")


@pytest.mark.parametrize("form", ["trials", "trials with inputs", "shuffled pairs", "pairs with inputs"])
def test_a_dataloader_of_the_users_gives_the_same_weights(form):
    data = ChaoticDataModule(20, 60, n_trials=5, n_inputs=2 * ("inputs" in form), input_noise=0.1, g=1.5)
    rates, inputs = data.activity, [data.inputs] if data.n_inputs else []
    tensors = [rates, *inputs]
    if "pairs" in form:
        tensors = [part.flatten(0, 1) for part in (rates[:, :-1], *inputs, rates[:, 1:])]
    loader = DataLoader(TensorDataset(*tensors), batch_size=64 if "pairs" in form else 2, shuffle=True)
    ours, theirs = (CORNN(20, data.n_inputs, loss="huber", tol=0).double() for _ in range(2))
    train(ours, data, 5)
    train(theirs, loader, 5)
    torch.testing.assert_close(theirs.network.linear.weight, ours.network.linear.weight)


def test_numpy_scalars_do_not_break_safe_loading(data):
    model = CORNN(np.int64(30), alpha=np.float32(0.1), l2=np.float64(1e-5), bias=np.True_, dt=np.float64(0.1))
    train(model, data, 1).save_checkpoint("model.ckpt")
    assert torch.load("model.ckpt", weights_only=True)["hyper_parameters"]["n_neurons"] == 30


def test_rates_that_are_not_rates_are_named():
    activity = np.zeros((50, 3))
    activity[7, 2] = 40
    with pytest.raises(cornn.InputError, match=r"neuron 2 is 40 at frame 7.*normalize=True"):
        train(CORNN(3), RecordingDataModule(activity, validation=0), 1)
