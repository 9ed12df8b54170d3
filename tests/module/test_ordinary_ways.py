"""Lightning's ordinary ways."""

import lightning as L
import pytest
import torch
from problems import correlation, train
from torch.utils.data import DataLoader, TensorDataset, random_split

import cornn_lightning as cornn
from cornn_lightning import CORNN, CORNNWarning, InputError
from cornn_lightning.callbacks import R2
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.fitting.trainer import quiet_trainer

pytestmark = pytest.mark.filterwarnings("ignore")


def data(seed=0):
    return ChaoticDataModule(12, 100, n_trials=8, input_noise=0.1, seed=seed)


def test_each_validation_loader_has_its_own_scores():
    near, far = (DataLoader(data(seed).activity, batch_size=4) for seed in (0, 1))
    both, alone = (quiet_trainer(3, [R2()], limit_val_batches=1.0) for _ in range(2))
    both.fit(CORNN(12), near, [near, far])
    alone.fit(CORNN(12), near, far)
    for name, suffix in {"val_loss": "dataloader_idx", "val_r2_one_step": "loader"}.items():
        first, second = (both.callback_metrics[f"{name}/{suffix}_{index}"] for index in (0, 1))
        assert second == pytest.approx(alone.callback_metrics[name]) and first != pytest.approx(second)
    assert len(both.test(both.lightning_module, [near, far], verbose=False)) == 2


@pytest.mark.parametrize("options", [{}, {"solver": "adam"}, {"alpha": "auto"}])
def test_raising_max_epochs_goes_on_where_the_run_stopped(options):
    broken, whole = (CORNN(12, tol=0, **options) for _ in range(2))
    trainer = train(broken, data(), 2)
    trainer.fit_loop.max_epochs = 5
    trainer.fit(broken, data())
    train(whole, data(), 5)
    assert torch.equal(broken.recurrent_weight, whole.recurrent_weight)


def test_a_run_that_is_resumed_on_other_data_fits_those():
    train(CORNN(12), data(0), 60).save_checkpoint("run.ckpt")
    with pytest.warns(CORNNWarning, match="other training data"):
        train(model := CORNN(12), data(5), 150, ckpt_path="run.ckpt")
    train(fresh := CORNN(12), data(5), 90)
    assert model.converged and torch.equal(model.recurrent_weight, fresh.recurrent_weight)


def test_overrides_of_a_checkpoint_are_in_force_or_refused():
    train(CORNN(12, dt=0.1), data(), 3).save_checkpoint("run.ckpt")
    model = CORNN.load_from_checkpoint("run.ckpt", alpha=0.5, dt=0.2, l2=0.25)
    assert model.time_constants.tolist() == pytest.approx([0.4] * 12) and model.objective()[2] == 0.25
    with pytest.raises(InputError, match="another measurement"):
        CORNN.load_from_checkpoint("run.ckpt", measurement="filtered")


class Tagged(CORNN):
    def __init__(self, n_neurons, tag="x", has_head=False, **options):
        super().__init__(n_neurons, **options)
        self.save_hyperparameters()
        self.head = torch.nn.Linear(n_neurons, 1) if has_head else None


def test_the_checkpoint_of_a_subclass_opens():
    train(model := Tagged(12, "mine"), data(), 3).save_checkpoint("run.ckpt")
    with pytest.warns(CORNNWarning, match="without tag"):
        assert torch.equal(cornn.load("run.ckpt").recurrent_weight, model.recurrent_weight)
    assert Tagged.load("run.ckpt").hparams.tag == Tagged.load_from_checkpoint("run.ckpt").hparams.tag == "mine"
    Tagged(12, has_head=True).save("head.ckpt")
    with pytest.raises(InputError, match=r"head\.weight.*load_from_checkpoint"):
        cornn.load("head.ckpt")


def test_shuffled_frames_are_refused_and_shuffled_pairs_are_not():
    simulated = ChaoticDataModule(12, 600, input_noise=0.3)
    frames = simulated.activity[0]
    part = random_split(TensorDataset(frames), [0.8, 0.2], torch.Generator().manual_seed(0))[0]
    for loader in (DataLoader(frames, 64, shuffle=True), DataLoader(part, 64)):
        with pytest.raises(InputError, match="shuffle=True"):
            train(CORNN(12), loader, 3)
    train(model := CORNN(12), DataLoader(TensorDataset(frames[:-1], frames[1:]), 64, shuffle=True), 20)
    assert correlation(model, simulated) > 0.6


def test_frozen_weights_are_not_trained():
    train(model := CORNN(12), data(), 3)
    model.freeze()
    for call in (lambda: train(model, data(), 3), lambda: model.partial_fit(data().activity)):
        with pytest.raises(InputError, match="unfreeze"):
            call()
    model.save("frozen.ckpt")
    assert isinstance(cornn.load("frozen.ckpt"), L.LightningModule)
