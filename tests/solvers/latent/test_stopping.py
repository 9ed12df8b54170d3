"""How a joint fit descends and stops, and what the final fit takes over from the trial fit."""

import lightning as L
import pytest
import torch
import troubles
from problems import correlation, train

import cornn_lightning as cornn
from cornn_lightning import CORNN
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.evaluation import weight_correlation
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.report import plot_convergence, write_report
from cornn_lightning.solvers.latent import exchange
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.rounds import ROUGH_ROUNDS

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


@pytest.mark.parametrize("names", [(), ("drift",), ("artefact", "common input")])
def test_the_objective_never_rises_after_the_start(names):
    bed = troubles.bed(*names, n=N, n_frames=1200, alpha=0.2, input_noise=0.5)
    model = trained(bed.activity, 30)
    objective = [logged["solver/objective"] for logged in model.logged_iterations][ROUGH_ROUNDS - 1 :]
    assert objective == sorted(objective, reverse=True) and objective[-1] < objective[0]


def test_the_rounds_hold_no_parameter_but_the_models(data):
    model = CORNN(N, measurement="gaussian", alpha="auto", bias=True, tol=0)
    (trainer := quiet_trainer(3)).fit(model, RecordingDataModule(data.activity, validation=0))
    trainer.save_checkpoint("run.ckpt")
    checkpoint, ends = torch.load("run.ckpt"), []
    for factor in (1, -1):
        checkpoint["state_dict"]["network.linear.weight"][0] *= factor
        torch.save(checkpoint, "run.ckpt")
        resumed = CORNN(N, measurement="gaussian", alpha="auto", bias=True, tol=0)
        quiet_trainer(4).fit(resumed, RecordingDataModule(data.activity, validation=0), ckpt_path="run.ckpt")
        ends.append(resumed.last_iteration["solver/change"])
    assert ends[1] > 1.5 * ends[0]


@pytest.fixture
def restless(monkeypatch):
    """Every step shakes the weights."""
    improve, generator = Problem.improve, torch.Generator().manual_seed(0)

    def shaken(problem, **options):
        improve(problem, **options)
        problem.at.weights.mul_(1 + 0.5 * torch.randn(problem.at.weights.shape, generator=generator))

    monkeypatch.setattr(Problem, "improve", shaken)


def test_a_stall_is_no_convergence_and_is_named_everywhere(data, restless, unrendered):
    with pytest.warns(cornn.ConvergenceWarning, match="No step lowered its objective"):
        model = cornn.fit(data.activity, measurement="gaussian", dynamics="rate", rank="full", verbose=False)
    found = model.metrics["solver"]
    assert found["wanders"] and not found["converged"] and found["iterations"] < 40
    assert "Stalled" in "".join(plot_convergence(model).axes[0].get_title(at) for at in ("left", "center"))
    assert "its objective stopped falling" in write_report(model, "report.html").read_text(encoding="utf-8")


def test_a_step_that_is_undone_leaves_the_model_as_it_was(data, restless):
    class Weights(L.Callback):
        seen = ()

        def on_train_epoch_end(self, trainer, model):
            self.seen += (model.recurrent_weight.clone(),)

    model, weights = CORNN(N, measurement="gaussian", alpha="auto", bias=True), Weights()
    quiet_trainer(40, [weights]).fit(model, RecordingDataModule(data.activity, validation=0))
    assert model.solver.outcome().stalled
    torch.testing.assert_close(weights.seen[-1], weights.seen[-2], rtol=1e-4, atol=1e-5)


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
