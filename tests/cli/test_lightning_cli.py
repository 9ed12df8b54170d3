import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from cornn_lightning import CORNN, datamodules, load
from cornn_lightning.callbacks import pictures
from cornn_lightning.datamodules import ChaoticDataModule

EXAMPLE = Path(__file__).parents[2] / "examples" / "lightning_cli"
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def run(monkeypatch):
    """Runs the example script, and returns its LightningCLI."""
    monkeypatch.setattr(pictures, "log_picture", lambda *_: None)
    monkeypatch.setattr("os.environ", {})  # seed_everything writes to it

    def run(*words):
        quiet = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"]
        monkeypatch.setattr(sys, "argv", ["train.py", *map(str, words), *quiet])
        return runpy.run_path(str(EXAMPLE / "train.py"), run_name="__main__")["cli"]

    return run


def test_a_yaml_file_trains_and_its_checkpoint_loads(run):
    sizes = ["--data.n_neurons=60", "--data.n_steps=1000"]
    cli = run("fit", "--config", EXAMPLE / "chaotic.yaml", *sizes, "--trainer.max_epochs=8", "--model.l2=1e-6")
    assert cli.trainer.callback_metrics["weight_correlation"] > 0.8
    path = cli.trainer.checkpoint_callback.best_model_path
    for restored in (load(path), CORNN.load_from_checkpoint(path)):
        assert torch.equal(restored.recurrent_weight, cli.model.recurrent_weight)
    tested = run(
        "test",
        "--config",
        Path(cli.trainer.log_dir) / "config.yaml",
        "--ckpt_path",
        path,
        "--trainer.logger=false",
    )
    assert tested.trainer.callback_metrics["test_r2_one_step"] > 0.99


def test_a_recording_and_a_constraint_from_yaml(run):
    np.save("rates.npy", ChaoticDataModule(30, 400).activity[0].numpy())
    cli = run("fit", "--config", EXAMPLE / "recording.yaml", "--trainer.max_epochs=10")
    assert (cli.model.recurrent_weight == 0).sum() > 30
    assert load(cli.trainer.checkpoint_callback.best_model_path).solver.settings.constraints[0].strength > 0


@pytest.mark.parametrize("name", ["FlipFlopDataModule", "TimedResponseDataModule"])
def test_task_generators_are_built_from_yaml(name):
    from jsonargparse import ArgumentParser
    from lightning import LightningDataModule

    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(LightningDataModule, "data")
    config = parser.parse_string(
        f"data: {{class_path: {datamodules.__name__}.{name}, init_args: {{n_neurons: 7}}}}"
    )
    data = parser.instantiate_classes(config).data
    assert type(data) is getattr(datamodules, name) and data.n_neurons == 7
