"""When a joint fit stops short of settled weights, and what the final fit takes over from the trial fit."""

import pytest
import torch
from problems import correlation, train

import cornn_lightning as cornn
from cornn_lightning import CORNN
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.evaluation import weight_correlation
from cornn_lightning.evaluation.answers import judge
from cornn_lightning.report import plot_convergence, write_report
from cornn_lightning.solvers.latent import exchange, foresight, solver

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
N = 20


@pytest.fixture(scope="module")
def data():
    return ChaoticDataModule(N, 1200, alpha=0.2, input_noise=0.5, measurement="gaussian")


def trained(activity, epochs=8, earlier=None, **options):
    model = CORNN(N, measurement="gaussian", alpha="auto", bias=True, **options)
    if earlier is not None:
        model.solver.warm_start(earlier)
    train(model, RecordingDataModule(activity, validation=0), epochs)
    return model


def test_the_forecast_error_rises_as_the_weights_are_spoiled():
    data = ChaoticDataModule(N, 1200, alpha=0.2, input_noise=0.5, measurement="gaussian", seed=1)  # never at rest
    model, trials, errors = trained(data.activity[0]), Trials.build(data.activity), []
    weights = model.recurrent_weight.detach().clone()
    for factor in (1, 0.5, -1):
        model.recurrent_weight.data.copy_(factor * weights)
        errors.append(float(foresight.forecast_error(model, trials)))
    assert errors == sorted(errors) and errors[0] < 0.5 * errors[-1]


@pytest.fixture
def restless(monkeypatch):
    """No round's change counts as small, or as shrinking."""
    monkeypatch.setattr(solver, "_CONTRACTING", 0)
    improve, generator = solver.Problem.improve, torch.Generator().manual_seed(0)

    def shaken(problem, **options):
        improve(problem, **options)
        problem.at.weights.mul_(1 + 0.3 * torch.randn(problem.at.weights.shape, generator=generator))

    monkeypatch.setattr(solver.Problem, "improve", shaken)


def test_weights_that_wander_stop_the_fit_and_are_named_everywhere(data, restless, unrendered):
    model = cornn.fit(data.activity, measurement="gaussian", dynamics="rate", verbose=False)
    found = model.metrics
    assert found["solver"]["wanders"] and found["solver"]["iterations"] < 20 and found["weights"]["may_be_lower"]
    assert any("weights still moving" in warning for warning in found["warnings"])
    assert "Stopped improving" in "".join(
        plot_convergence(model).axes[0].get_title(at) for at in ("left", "center")
    )
    write_report(model, "report.html")
    with open("report.html", encoding="utf-8") as page:
        assert "The weights were still moving" in page.read()
    refitted = found | {"weights": found["weights"] | {"refitted": True}}
    assert not any("still moving" in caveat for caveat in judge(found["held_out"], refitted).caveats)


def test_a_given_tolerance_is_the_only_stop(data, restless):
    model = trained(data.activity[0], 14, tol=0.04)
    assert not model.converged and not model.solver.outcome().wanders


def test_a_neuron_that_wakes_late_joins_the_earlier_fit(data):
    activity = data.activity[0].clone()
    activity[:900, 3] = 0
    earlier = trained(activity[:900])
    heir = trained(activity, 1)
    exchange.inherit(heir, earlier)
    assert torch.equal(heir.recurrent_weight, earlier.recurrent_weight) and heir.measurement.active.all()
    final, others = trained(activity, 3, earlier), torch.arange(N) != 3
    kept = weight_correlation(final.recurrent_weight[others][:, others], data.true_weight[others][:, others])
    assert final.recurrent_weight[3].any() and kept > correlation(earlier, data) - 0.02
