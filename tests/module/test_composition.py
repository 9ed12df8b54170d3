"""``CORNN`` beside other modules and other optimizers."""

import runpy
import sys
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from problems import regression, solve, train
from torch.utils.data import DataLoader

import cornn_lightning as cornn
from cornn_lightning import CORNN, HAPE, InputError
from cornn_lightning.callbacks import R2
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.module import training

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("short_descents")]
DATA = ChaoticDataModule(6, 40, n_trials=3, input_noise=0.1, chunk_frames=45)


def alone(epochs, **options):
    train(model := CORNN(6, **options), DATA, epochs)
    return model


def with_scaler():
    return [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=4, growth_interval=2))]


class WithHead(CORNN):
    """The head's optimizer comes first, and its loss sends gradients into the network too."""

    def __init__(self, n_neurons, **options):
        super().__init__(n_neurons, **options)
        self.head = torch.nn.Linear(n_neurons, 1)

    def configure_optimizers(self):
        return [torch.optim.Adam(self.head.parameters()), super().configure_optimizers()]

    def training_step(self, batch, batch_idx):
        super().training_step(batch, batch_idx)
        optimizer = self.optimizers()[0]
        optimizer.zero_grad()
        self.manual_backward(self.head(self(self.as_chunk(batch).activity)).float().square().mean())
        optimizer.step()


@pytest.mark.parametrize(
    "options", [{"tol": 0.5, "loss": "huber"}, {"solver": "adam"}, {"rank": 2}, "wide"], ids=str
)
def test_a_head_trains_to_the_end_and_leaves_the_fit_as_it_is(options, monkeypatch):
    monkeypatch.setattr(training, "is_wide", lambda *_, is_wide=options == "wide": is_wide)
    options = {} if options == "wide" else options
    trainer = train(model := WithHead(6, **options), DATA, 4, plugins=with_scaler())
    expected = alone(4, **options)
    assert torch.equal(model.recurrent_weight, expected.recurrent_weight)
    assert torch.equal(model.noise.shared, expected.noise.shared)
    assert trainer.optimizers[0].state[model.head.weight]["step"] == 4 * trainer.num_training_batches
    assert "tol" not in options or len(model.logged_iterations) < 4


def test_a_checkpoint_with_two_optimizers_resumes_and_updates():
    train(WithHead(6, tol=0), DATA, 2).save_checkpoint("run.ckpt")
    train(resumed := WithHead(6, tol=0), DATA, 4, ckpt_path="run.ckpt")
    assert torch.equal(resumed.recurrent_weight, alone(4, tol=0).recurrent_weight)
    updated, expected = (each.partial_fit(DATA.activity) for each in (WithHead.load("run.ckpt"), alone(2, tol=0)))
    assert torch.equal(updated.recurrent_weight, expected.recurrent_weight)


def test_without_the_solvers_optimizer_the_network_is_left_to_the_subclass():
    class HeadAlone(WithHead):
        def configure_optimizers(self):
            return torch.optim.Adam(self.head.parameters())

    with pytest.raises(InputError, match="Return that one among yours"):
        train(model := HeadAlone(6), DATA, 1)
    assert not model.recurrent_weight.any()


class Whole(L.LightningModule):
    """Its arguments have names that those of ``CORNN`` have too."""

    def __init__(self, measurement, lr=1e-3, alpha="of the head"):
        super().__init__()
        self.save_hyperparameters()
        self.automatic_optimization = False
        self.part = CORNN(6, measurement=measurement)

    def configure_optimizers(self):
        return self.part.configure_optimizers()

    def training_step(self, batch, batch_idx):
        self.part.training_step(batch, batch_idx)

    def validation_step(self, batch, batch_idx):
        self.part.validation_step(batch, batch_idx)


@pytest.mark.parametrize("measurement", ["exact", "gaussian"])
def test_a_part_is_fitted_scored_and_saved_as_if_it_were_alone(measurement):
    whole, single = Whole(measurement), CORNN(6, measurement=measurement)
    trainers = [train(module, DATA, 2, [R2()], limit_val_batches=1.0) for module in (whole, single)]
    assert trainers[0].callback_metrics == trainers[1].callback_metrics
    trainers[0].save_checkpoint("whole.ckpt")
    whole.part.save("part.ckpt")
    for model in (whole.part, cornn.load("part.ckpt"), Whole.load_from_checkpoint("whole.ckpt").part):
        assert model.hparams == model.hparams_initial == single.hparams
        assert torch.equal(model.forecast(DATA.activity), single.forecast(DATA.activity))


def test_a_part_that_a_callback_stops_is_finished_and_says_so():
    stop = L.pytorch.callbacks.EarlyStopping("solver/change", patience=1, min_delta=9)
    with pytest.warns(cornn.ConvergenceWarning, match="after 2 iterations"):
        train(whole := Whole("exact"), DATA, 9, [stop])
    assert torch.equal(whole.part.noise.shared, alone(2).noise.shared)


def test_hape_under_automatic_optimization_with_a_scaler_and_clipping():
    class Regression(L.LightningModule):
        def configure_optimizers(self):
            self.layer = torch.nn.Linear(6, 4, bias=False)
            optimizer = HAPE(self.layer.parameters(), 1e-2, loss="logistic")
            optimizer.initialize(loader)
            return optimizer

        def training_step(self, batch, batch_idx):
            return self.optimizers().loss(*batch) / len(batch[0])

    x, target, _ = regression()
    loader, module = DataLoader(list(zip(x.float(), target.float(), strict=True)), 150), Regression()
    train(module, loader, 12, plugins=with_scaler(), accumulate_grad_batches=2, gradient_clip_val=0.01)
    expected = solve(x, target, dtype=torch.float32, l2=1e-2, loss="logistic")[0].weight
    torch.testing.assert_close(module.layer.weight, expected, atol=1e-3, rtol=0)


def example(name, monkeypatch, flags):
    monkeypatch.setattr(sys, "argv", [name, *flags.split()])
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / name), run_name="__main__")


def test_the_example_of_optimised_light(monkeypatch):
    flags = "--networks 1 --neurons 10 --frames 300 --goals 2 --iterations 40"
    ((dark, chosen, optimised),) = example("optimise_light.py", monkeypatch, flags)["distances"]
    assert optimised < chosen < dark


def test_the_example_of_a_behaviour_readout(monkeypatch):
    found = example("behaviour_readout.py", monkeypatch, "--epochs 4")
    assert found["behaviour_r2"] > 0.6 and found["activity_r2"] > 0.6 and found["moved"] > 0.005
