import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from cornn_lightning.analysis import AnalyzableModel


@pytest.fixture(scope="session", params=["rate", "current"])
def dynamics(request):
    return request.param


@pytest.fixture(scope="session")
def random_model(dynamics):
    """Builds a float64 model with inputs, a bias, unequal time constants and units of its own, and 20 states."""

    def build(seed=0, n=6, n_inputs=2, gain=1.5):
        with torch.random.fork_rng(), torch.no_grad():
            torch.manual_seed(seed)
            alpha = 0.05 + 0.5 * torch.rand(n)
            model = AnalyzableModel(n, n_inputs, alpha=alpha, dynamics=dynamics, bias=True).double()
            model.network.linear.weight.normal_(0, gain / n**0.5)
            model.network.linear.bias.normal_(0, 0.1)
            for prefix in ("", "input_"):
                getattr(model.measurement, f"{prefix}center").uniform_(-1, 1)
                getattr(model.measurement, f"{prefix}scale").uniform_(2, 5)
            return model, model.measurement.decode(1.8 * torch.rand(20, n, dtype=torch.float64) - 0.9)

    return build


@pytest.fixture(scope="session")
def told(dynamics):
    """Spares the trial fits, where the analysis is under test and not the choice of a model."""
    return {"measurement": "exact", "dynamics": dynamics, "alpha": 0.1, "normalize": False, "validation": 0}


@pytest.fixture(scope="session")
def targets():
    """The measurements that the benchmark makes."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "analysis.py")))
