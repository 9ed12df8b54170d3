import inspect
from pathlib import Path

import pytest
import torch

from cornn_lightning import CORNNWarning
from cornn_lightning.datamodules import FlipFlopDataModule, TimedResponseDataModule, task
from cornn_lightning.datamodules.cache import cache_folder, load_or_build

MEASURED = ("measurement", "indicator_decay", "mean_count", "random_units")
MEASURED += ("drift", "bleaching", "artefacts", "artefact_time", "hidden_inputs", "glitches")
VALUES = torch.arange(1000.0)


def fetch(folder, build=lambda: {"values": VALUES}):
    return load_or_build(folder, "name", {"seed": 0}, build)["values"]


def test_a_generator_is_trained_once_even_in_inference_mode(tmp_path, monkeypatch):
    with torch.inference_mode():
        first = FlipFlopDataModule(12, 2, n_bits=1, cache_dir=tmp_path).activity
    monkeypatch.setattr(task, "train_on_task", None)
    assert torch.equal(FlipFlopDataModule(12, 2, n_bits=1, cache_dir=tmp_path).activity, first)


@pytest.mark.parametrize("kind", [FlipFlopDataModule, TimedResponseDataModule])
def test_every_argument_is_in_the_key_unless_it_only_concerns_the_recording(kind):
    for name, parameter in inspect.signature(kind).parameters.items():
        if not name.endswith(("noise", "kind", "trials", "observed", "frames", "dir", "distractor", *MEASURED)):
            other = parameter.default + (1 if isinstance(parameter.default, int) else 0.01)
            assert kind(**{name: other}).task_settings() != kind().task_settings(), name


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("damage", ["empty", "cut", "changed", "foreign", "code"])
def test_a_damaged_file_is_built_again(tmp_path, damage):
    fetch(tmp_path)
    (path,) = tmp_path.iterdir()
    content = path.read_bytes()
    if damage in ("foreign", "code"):
        torch.save([1] if damage == "foreign" else Trap(), path)
    else:
        changed = content.replace(VALUES[500:502].numpy().tobytes(), bytes(8))
        path.write_bytes({"empty": b"", "cut": content[:-300], "changed": changed}[damage])
    with pytest.warns(CORNNWarning, match="damaged"):
        assert torch.equal(fetch(tmp_path), VALUES)
    assert torch.equal(fetch(tmp_path, build=None), VALUES)
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_that_cannot_be_written_costs_only_a_warning(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(CORNNWarning, match="CORNN_CACHE_DIR"):
        assert torch.equal(fetch(tmp_path / "file"), VALUES)


def test_the_argument_overrides_the_environment(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "users")
    monkeypatch.setenv("CORNN_CACHE_DIR", "ours")
    assert (cache_folder("given"), cache_folder()) == (Path("given"), Path("ours"))
    monkeypatch.delenv("CORNN_CACHE_DIR")
    assert cache_folder() == Path("users/cornn_lightning")
