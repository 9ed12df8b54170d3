import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device",
)
def test_a_second_device_gives_the_weights_of_the_cpu(monkeypatch):
    script = Path(__file__).with_name("second_device.py")
    monkeypatch.setenv("PYTHONPATH", str(script.parents[2]), prepend=os.pathsep)
    run = subprocess.run([sys.executable, script, "found.pt"], capture_output=True, timeout=200)
    assert run.returncode == 0, run.stderr.decode()[-3000:]
    found = torch.load("found.pt")
    assert found["operations"] > 1000
    for name in ("device", "device without float64"):
        torch.testing.assert_close(
            found[name], {case: found["cpu"][case] for case in found[name]}, atol=1e-5, rtol=0
        )
