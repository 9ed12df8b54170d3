import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests import troubles
from tests.module import joint_ranks

SCRIPT = Path(__file__).with_name("ranks.py")


@pytest.mark.filterwarnings("ignore")
def test_two_processes_give_the_weights_of_one(tmp_path):
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    environment.pop("MASTER_PORT", None)
    run = subprocess.run([sys.executable, SCRIPT, tmp_path], env=environment, capture_output=True, timeout=200)
    assert run.returncode == 0, run.stderr.decode()[-3000:]
    expected, _ = runpy.run_path(str(SCRIPT))["fit_all"]()
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(f"rank-{rank}.pt"), expected, rtol=0, atol=1e-8)
    assert run.stdout.count(b"Fitted 20 neurons") == 1


def test_forked_and_spawned_processes_hand_back_the_whole_run():
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "2"}
    command = [sys.executable, SCRIPT.with_name("spawned.py"), "found.pt"]
    run = subprocess.run(command, env=environment, capture_output=True, timeout=200)
    assert run.returncode == 0, run.stderr.decode()[-3000:]
    one, two = torch.load("found.pt")
    assert one[0]["converged"] and one[2]
    torch.testing.assert_close(two, one, rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_two_processes_share_the_frames_of_a_joint_model(tmp_path):
    environment = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(SCRIPT.parents[2]),
    }
    environment.pop("MASTER_PORT", None)
    command = [sys.executable, SCRIPT.with_name("joint_ranks.py"), tmp_path]
    run = subprocess.run(command, env=environment, capture_output=True, timeout=200)
    assert run.returncode == 0, run.stderr.decode()[-3000:]
    first, second = (torch.load(f"rank-{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(
        first["gradient"], first["gradient alone"], rtol=1e-3, atol=1e-4 * first["gradient"].abs().max()
    )
    alone, _ = joint_ranks.fit_all()
    assert (
        troubles.r(first["weights"], joint_ranks.BED.weight)
        > troubles.r(alone["weights"], joint_ranks.BED.weight) - 0.03
    )
    assert first["expected r"] == pytest.approx(alone["expected r"], abs=0.1)
    assert first["r of the sessions"] > alone["r of the sessions"] - 0.05
