import os
from pathlib import Path

import pytest
from hypothesis import settings

# The problems are small, and workers that each start a thread for every core slow one another severalfold.
for library in ("OMP", "MKL", "OPENBLAS"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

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


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
