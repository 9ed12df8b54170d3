import lightning as L
import pytest
import torch
from solvers.baselines.runs import ALPHA, BASELINES, INPUTS, N, build, pairs, problem, train, weights
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from cornn_lightning import ConvergenceWarning, InputError, load
from cornn_lightning.callbacks import R2, WeightCorrelation
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.errors import SolverError
from cornn_lightning.fitting.trainer import quiet_lightning, quiet_trainer
from cornn_lightning.optim import L1, Dale, Mask

every_baseline = pytest.mark.parametrize("solver", BASELINES)


@every_baseline
@pytest.mark.parametrize("dynamics", ["rate", "current"])
def test_it_learns_from_a_random_start_despite_gaps(solver, dynamics):
    data = ChaoticDataModule(N, 60, n_trials=4, alpha=ALPHA, g=1.2, n_inputs=INPUTS, dynamics=dynamics)
    data.activity[0, 10:14, 1] = data.activity[2, 0, 3] = torch.nan
    options = {"adam": {"lr": 0.1}, "bptt": {"lr": 0.1}, "force": {"l2": 1e-3}}.get(solver, {})
    model = build(solver, torch.float32, dynamics=dynamics, init="random", tol=0, **options)
    correlation = WeightCorrelation()
    with quiet_lightning():
        quiet_trainer(8 if solver in ("newton", "force") else 120, [correlation]).fit(model, data)
    assert correlation.history[-1] > 0.8
    assert not model.recurrent_weight.diagonal().any()


@every_baseline
def test_it_starts_from_least_squares(solver):
    class Start(L.Callback):
        def on_train_epoch_start(self, trainer, model):
            self.weights = weights(model)

    rates, inputs = problem()
    train(build(solver, self_connections=True), rates, inputs, 1, callbacks=[start := Start()])
    x, d = pairs(rates, inputs)
    x = x[:, :-1]
    expected = torch.linalg.solve(x.T @ x + len(x) * 1e-5 * torch.eye(N + INPUTS), x.T @ d.atanh()).T
    assert_close(start.weights, expected)


@every_baseline
def test_a_resumed_run_is_an_unbroken_one_and_files_load(solver):
    rates, inputs = problem(100)
    options = {"bias": True, "tol": 0, "init": "random"}
    unbroken = train(build(solver, **options), rates, inputs, 4, 70)
    first_half = train(build(solver, **options), rates, inputs, 2, 70)
    assert first_half.trainer.global_step == 2
    first_half.trainer.save_checkpoint("half.ckpt")
    resumed = train(build(solver, **options), rates, inputs, 4, 70, ckpt_path="half.ckpt")
    assert_close(weights(resumed), weights(unbroken), atol=1e-12, rtol=0)

    resumed.save("model.ckpt")
    loaded = load("model.ckpt")
    assert (loaded.hparams.solver, loaded.converged) == (solver, False)
    assert_close(loaded.simulate(rates[:, 0], inputs=inputs), resumed.simulate(rates[:, 0], inputs=inputs))
    with pytest.raises(InputError, match=f"from solver='{solver}'"):
        train(build("sgd" if solver == "adam" else "adam", **options), rates, inputs, 4, ckpt_path="half.ckpt")


@every_baseline
def test_a_users_loader_and_mixed_precision_change_nothing(solver):
    rates, inputs = problem()
    options = {"dtype": torch.float32, "tol": 1e-12, **({"teacher_forcing": 0} if solver == "bptt" else {})}
    model, trainer = build(solver, **options), quiet_trainer(1, [R2()], precision="bf16-mixed")
    with pytest.warns(ConvergenceWarning), quiet_lightning():
        trainer.fit(model, DataLoader(TensorDataset(rates, inputs), batch_size=2))
    assert_close(weights(model), weights(train(build(solver, **options), rates, inputs, 1)), atol=1e-3, rtol=0)


@every_baseline
def test_a_neuron_that_is_set_aside_keeps_zero_weights(solver):
    model = build(solver, init="random", bias=True)
    model.measurement.active[2] = False
    fitted = weights(train(model, *problem(), 3))
    assert fitted.any() and not fitted[2].any() and not fitted[:, 2].any()


@pytest.mark.parametrize(
    ("solver", "options", "reason"),
    [
        *((solver, {"alpha": "auto"}, "only HAPE estimates it") for solver in BASELINES),
        *((solver, {"constraints": L1(0.1)}, "cannot enforce L1") for solver in BASELINES),
        ("newton", {"constraints": Dale([1] * N)}, "cannot enforce Dale"),
        ("newton", {"loss": "l2"}, "'weighted', 'logistic'"),
        ("newton", {"loss": "logistic", "outlier_threshold": 0.2}, "is for loss='weighted'"),
        ("adam", {"constraints": Mask(torch.ones(2, 2))}, "weights' shape"),
        ("adam", {"teacher_forcing": 0.5}, "is for solver='bptt'"),
        ("adam", {"algorithm": "paper"}, "is for solver='hape'"),
        ("sgd", {"lr": 0}, "above 0"),
        ("bptt", {"teacher_forcing": 2}, "probability"),
        ("bptt", {"stride": 2}, "frame by frame"),
        ("force", {"stride": 2}, "frame by frame"),
        ("force", {"constraints": Mask(torch.ones(N, N))}, "cannot enforce Mask"),
        ("force", {"l2": 0}, "above 0"),
        ("force", {"lr": 0.1}, "set by l2"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(solver, options, reason):
    with pytest.raises(InputError, match=reason):
        build(solver, **options)


def test_divergence_is_an_error():
    with pytest.raises(SolverError, match="diverged"):
        train(build("sgd", torch.float32, lr=1e6, l2=1.0), *problem(), 50)
