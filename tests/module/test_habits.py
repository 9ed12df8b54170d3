"""Validating in mid-epoch never changes a fit, and an edit of hparams holds or is refused."""

import copy
import pickle

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from problems import train

import cornn_lightning as cornn
from cornn_lightning import CORNN, InputError
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.module import training
from cornn_lightning.solvers.baselines import BASELINES
from cornn_lightning.solvers.wide import WideSolver

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("short_descents")]
DATA = ChaoticDataModule(6, 40, n_trials=5, input_noise=0.1, chunk_frames=45)


def fitted(epochs=2, **options):
    train(model := CORNN(6, **options), DATA, epochs)
    return model


class Meddler(L.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.zero_grad(set_to_none=False)
        trainer.optimizers[0].zero_grad()
        module.network.linear.weight.sum().backward()
        if trainer.is_last_batch:
            module.zero_grad()


@pytest.mark.parametrize("kind", ["exact", "wide", "filtered", "gaussian", *BASELINES])
def test_validating_and_clearing_in_mid_epoch_change_nothing(kind, monkeypatch):
    options = {"solver": kind} if kind in BASELINES else {} if kind == "wide" else {"measurement": kind}
    monkeypatch.setattr(training, "is_wide", lambda *_: kind == "wide")
    model = CORNN(6, **options)
    trainer = train(model, DATA, 2, [Meddler()], limit_val_batches=1, val_check_interval=1)
    assert trainer.num_training_batches > 2 and isinstance(model.solver, WideSolver) == (kind == "wide")
    assert torch.equal(model.recurrent_weight, fitted(**options).recurrent_weight)


@pytest.mark.parametrize("solver", BASELINES)
def test_a_baselines_optimizer_refuses_a_second_group(solver):
    with pytest.raises(InputError, match="one parameter group"):
        CORNN(6, solver=solver).configure_optimizers().add_param_group({"params": [torch.zeros(2)]})


@pytest.mark.parametrize(
    ("built", "edits"),
    [
        ({"l2": 1e-5}, {"l2": np.float64(0.1)}),
        ({}, {"alpha": 0.3, "tol": 0.5}),
        ({}, {"solver": "newton", "loss": "logistic"}),
        ({"measurement": "filtered"}, {"alpha": "auto"}),
        ({"measurement": "gaussian"}, {"l2": 0.1}),
    ],
    ids=str,
)
def test_an_edit_before_a_run_is_used_logged_and_saved(built, edits):
    model, expected = CORNN(6, **built), fitted(**built | edits)
    model.hparams.update(edits)
    model = pickle.loads(pickle.dumps(copy.deepcopy(model)))
    train(model, DATA, 2, logger=(logger := CSVLogger("logs"))).save_checkpoint("run.ckpt")
    assert torch.equal(model.recurrent_weight, expected.recurrent_weight)
    with open(f"{logger.log_dir}/hparams.yaml", encoding="utf-8") as logged:
        assert {f"{name}: {value}\n" for name, value in edits.items()} <= set(logged)
    assert cornn.load("run.ckpt").hparams == expected.hparams


def test_an_edit_between_runs_waits_for_the_next():
    trainer = train(model := CORNN(6, l2=1e-5), DATA, 2)
    model.hparams["l2"] = 0.1
    model.save("model.ckpt")
    trainer.save_checkpoint("run.ckpt")
    assert cornn.load("model.ckpt").hparams.l2 == cornn.load("run.ckpt").hparams.l2 == 1e-5
    with pytest.raises(InputError, match=r"l2=0\.1.*partial_fit"):
        copy.deepcopy(model).partial_fit(DATA.activity[0])
    trainer.fit_loop.max_epochs = 4
    trainer.fit(model, DATA)
    assert torch.equal(model.recurrent_weight, fitted(l2=0.1).recurrent_weight)
    with pytest.raises(InputError, match=r"from l2=1e-05, so l2=0\.1 cannot resume"):
        train(model, DATA, 4, ckpt_path="run.ckpt")


@pytest.mark.parametrize(
    "edit", [{"n_neurons": 7}, {"bias": True}, {"measurement": "filtered"}, {"constraints": []}], ids=str
)
def test_an_edit_of_the_models_structure_is_refused_and_undone(edit):
    model = CORNN(6)
    model.hparams.update(edit)
    model.save("model.ckpt")
    with pytest.raises(InputError, match=f"{next(iter(edit))} is set when the model is built"):
        train(model, DATA, 1)
    assert model.hparams == cornn.load("model.ckpt").hparams == CORNN(6).hparams


def test_an_edit_that_comes_too_late_or_is_wrong_is_refused():
    class Editor(L.Callback):
        def on_train_epoch_end(self, trainer, module):
            module.hparams.l2 = 0.1

    with pytest.raises(InputError, match="a run goes on with"):
        train(CORNN(6, tol=0), DATA, 3, [Editor()])
    for model, l2, reason in ((fitted(measurement="filtered"), 0.1, "calibrated"), (CORNN(6), -1, "l2 must be")):
        model.hparams.l2 = l2
        with pytest.raises(InputError, match=reason):
            train(model, DATA, 1)


def test_the_tuners_learning_rate_is_used():
    class Suggesting(CORNN):
        def training_step(self, batch, batch_idx):
            super().training_step(batch, batch_idx)
            return torch.tensor(abs(self.global_step - 12.0) + 1)

    model, data = Suggesting(6, solver="adam", tol=0), ChaoticDataModule(6, 40)
    found = Tuner(quiet_trainer(99)).lr_find(model, data, num_training=20, early_stop_threshold=None).suggestion()
    train(model, data, 2)
    train(expected := CORNN(6, solver="adam", lr=found), data, 2)
    assert found and torch.equal(model.recurrent_weight, expected.recurrent_weight)


class WithOwnArguments(CORNN):
    def __init__(self, n_neurons, tag="x", lr=1e-3, **options):
        super().__init__(n_neurons, **options)
        self.save_hyperparameters()


def test_a_subclasss_own_arguments_stay_free():
    model = WithOwnArguments(np.int64(6), alpha=torch.full((6,), 0.25))
    model.hparams.update(tag="y", lr=0.5, note="new")
    train(model, DATA, 2).save_checkpoint("run.ckpt")
    assert torch.equal(model.recurrent_weight, fitted(alpha=0.25).recurrent_weight)
    assert {"tag": "y", "lr": 0.5, "note": "new"}.items() <= torch.load("run.ckpt")["hyper_parameters"].items()
