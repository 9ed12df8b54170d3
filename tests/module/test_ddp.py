import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tests import troubles
from tests.module import baseline_ranks, joint_ranks, ranks

SCRIPT = Path(__file__).with_name("two_ranks.py")
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    """What each of two ranks found, and what they printed."""
    folder = tmp_path_factory.mktemp("ranks")
    environment = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(SCRIPT.parents[2]),
    }
    environment.pop("MASTER_PORT", None)
    command = [sys.executable, SCRIPT, folder]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, timeout=400)
    assert run.returncode == 0, run.stderr.decode()[-3000:]
    return SimpleNamespace(found=[torch.load(folder / f"rank-{rank}.pt") for rank in (0, 1)], printed=run.stdout)


def test_two_processes_give_the_weights_of_one(launch):
    expected, _ = ranks.fit_all()
    for found in launch.found:
        torch.testing.assert_close(found["exact"], expected, rtol=0, atol=1e-8)
    assert launch.printed.count(b"Fitted 20 neurons") == 1


def test_two_processes_give_a_baseline_the_weights_of_one(launch):
    alone, shared = baseline_ranks.fit_all(), dict(launch.found[0]["baselines"])
    assert "cannot be shared among processes" in shared.pop("force")
    assert len(shared) == 4
    for solver, weights in shared.items():
        torch.testing.assert_close(weights, alone[solver], msg=solver)


def test_forked_and_spawned_processes_hand_back_the_whole_run():
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "2"}
    command = [sys.executable, SCRIPT.with_name("spawned.py"), "found.pt"]
    run = subprocess.run(command, env=environment, capture_output=True, timeout=200)
    assert run.returncode == 0, run.stderr.decode()[-3000:]
    one, two = torch.load("found.pt")
    assert one[0]["converged"] and one[2]
    torch.testing.assert_close(two, one, rtol=0, atol=1e-5)


def test_two_processes_share_the_frames_of_a_joint_model(launch):
    first, second = (found["joint"] for found in launch.found)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(
        first["gradient"], first["gradient alone"], rtol=1e-3, atol=1e-4 * first["gradient"].abs().max()
    )
    alone, _ = joint_ranks.fit_all()
    assert (
        troubles.r(first["weights"], joint_ranks.BED.weight)
        > troubles.r(alone["weights"], joint_ranks.BED.weight) - 0.03
    )
    assert first["r of the sessions"] > alone["r of the sessions"] - 0.05
