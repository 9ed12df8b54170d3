"""The shortcuts of the exact model for many neurons, on few."""

import pytest
import torch

import cornn_lightning as cornn
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.evaluation import weight_correlation
from cornn_lightning.optim import HAPE, ZeroDiagonal, evidence


@pytest.fixture(autouse=True)
def few_are_costly(monkeypatch):
    monkeypatch.setattr(evidence, "COSTLY", 50)


def test_a_damped_start_needs_fewer_steps_where_saturation_hides_the_currents():
    data = ChaoticDataModule(200, 1500)
    rates = data.activity[0]
    x, target = rates[:-1].float(), rates[:-1] + rates.diff(dim=0) / 0.1

    def after_twelve_steps(damped):
        layer = torch.nn.Linear(200, 200, bias=False)
        optimizer = HAPE(layer.parameters(), loss="adaptive", constraints=ZeroDiagonal())
        optimizer.initialize([(x, target)], damped=damped)
        assert (optimizer.status.damping > 0) == damped
        for _ in range(12):
            optimizer.zero_grad()
            optimizer.accumulate(x, target)
            optimizer.step()
            assert not (optimizer.converged and optimizer.status.damping)
        assert optimizer.status.damping == 0
        return weight_correlation(layer.weight, data.true_weight)

    assert after_twelve_steps(True) > after_twelve_steps(False) + 0.02


@pytest.mark.parametrize("dynamics", ["rate", "current"])
def test_the_final_fit_goes_on_from_the_trial_fit_to_the_same_weights(dynamics, monkeypatch):
    went_on, go_on_from = [], HAPE.go_on_from
    monkeypatch.setattr(HAPE, "go_on_from", lambda *given: went_on.append(given[0]) or go_on_from(*given))
    data = ChaoticDataModule(100, 1500, g=2, conversion_noise=0, dynamics=dynamics)
    options = {"alpha": 0.1, "dynamics": dynamics, "measurement": "exact", "tol": 0.003, "verbose": False}
    continued, fresh = (cornn.fit(data.activity, validation=share, **options) for share in (0.2, 0))
    ours, theirs = continued.solver.optimizer, fresh.solver.optimizer
    assert went_on == [ours]
    torch.testing.assert_close(ours.hessian.covariance, theirs.hessian.covariance, atol=1e-5, rtol=0)
    first, second = (weight_correlation(model.recurrent_weight, data.true_weight) for model in (continued, fresh))
    assert first > second - 0.003


@pytest.mark.parametrize("lengths", [[1500], [40, 90, 30, 50, 60, 45, 70], [400, 900]])
def test_a_part_and_what_it_lacks_hold_each_step_once(lengths):
    whole = Trials.build(list(torch.arange(float(sum(lengths))).unsqueeze(1).split(lengths)))
    part = whole.split(0.2)[0]

    def steps(trials):
        return sorted(int(frame) for trial in trials for frame in trial.read()[:-1])

    assert steps([*part, *whole.without(part.spans)]) == steps(whole)
    assert whole.without(whole.spans) is None
    sample = part.thinned(part.n_frames // 2)
    assert steps([*sample, *part.without(sample.spans)]) == steps(part)
