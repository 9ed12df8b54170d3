import functools
import gc
import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# The problems are small, and workers that each start a thread for every core slow one another severalfold.
for library in ("OMP", "MKL", "OPENBLAS"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

# A stock Trainer would take a GPU unasked. Tests marked gpu give it to processes of their own.
if "CORNN_TESTS_USE_GPU" not in os.environ:
    # Workers inherit this environment, so what was visible is kept in it too.
    os.environ.setdefault("CORNN_TESTS_GPUS", os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0])
    os.environ["CUDA_VISIBLE_DEVICES"] = "-1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "recordings"


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which is kept beside the repository."""
    if not RECORDINGS.is_dir():
        pytest.skip("the real recordings are not in ../shared/recordings")
    return RECORDINGS


@pytest.fixture(scope="session")
def known_wiring():
    """Other groups' simulations, which are kept there too."""
    if not RECORDINGS.with_name("ground-truth").is_dir():
        pytest.skip("the data with known wiring are not in ../shared/ground-truth")


@pytest.fixture(scope="session")
def gpu_environment():
    """That of a process which sees the machine's GPU."""
    import torch

    probe = "import sys, torch; sys.exit(not torch.cuda.is_available())"
    environment = os.environ | {"CORNN_TESTS_USE_GPU": "1", "CUDA_VISIBLE_DEVICES": os.environ["CORNN_TESTS_GPUS"]}
    if (
        not torch.backends.cuda.is_built()
        or subprocess.run([sys.executable, "-c", probe], env=environment).returncode
    ):
        pytest.skip("there is no CUDA GPU")
    return environment


@pytest.fixture(scope="session", autouse=True)
def _spare_repeated_work():
    """Every Trainer reads all packages' entry points, and every full collection of garbage walks all of torch."""
    gc.freeze()
    with pytest.MonkeyPatch.context() as patch:
        once = functools.cache(importlib.metadata.entry_points)
        patch.setattr("lightning.fabric.utilities.registry.entry_points", once, raising=False)
        yield


@pytest.fixture(scope="module")
def short_descents():
    """For a file whose tests hold however far a joint fit has got: each descent stops after two steps."""
    from problems import shorten_descents

    with pytest.MonkeyPatch.context() as patch:
        shorten_descents(patch)
        yield


@pytest.fixture
def unjudged(monkeypatch):
    """For a test of the choices and the weights, on which the verdict has no bearing: ``fit`` leaves it out."""
    from cornn_lightning.fitting import procedure

    judged = procedure._judged
    monkeypatch.setattr(procedure, "_judged", lambda model, *rest: judged(None, *rest))


@pytest.fixture
def unrendered(monkeypatch):
    """A report still makes its figures, but spares their layout and their SVG, which take most of its time."""
    monkeypatch.setattr("cornn_lightning.report.page.as_svg", lambda draw: draw() and b"")


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
