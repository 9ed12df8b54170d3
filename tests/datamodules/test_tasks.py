import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from jsonargparse import ArgumentParser
from sklearn.metrics import r2_score
from torch.testing import assert_close

from cornn_lightning import CORNN, InputError
from cornn_lightning.datamodules import ChaoticDataModule, FlipFlopDataModule, TimedResponseDataModule
from cornn_lightning.errors import SolverError
from cornn_lightning.fitting.trainer import quiet_lightning, quiet_trainer

SMALL = {
    ChaoticDataModule: {"n_neurons": 24, "n_steps": 100, "n_trials": 20},
    FlipFlopDataModule: {"n_neurons": 24, "n_trials": 20},
    TimedResponseDataModule: {"n_neurons": 32, "n_trials": 20, "n_steps": 50, "alpha": 0.5},
}


def small(kind, **options):
    return kind(**SMALL[kind] | options)


def flat_r2(true, predicted):
    return r2_score(true.flatten(0, 1), predicted.flatten(0, 1))


@pytest.mark.parametrize(("kind", "least"), [(FlipFlopDataModule, 0.98), (TimedResponseDataModule, 0.9)])
def test_the_generator_performs_its_task(kind, least):
    data = small(kind)
    assert flat_r2(data.task("val").targets, data.output(data.simulation("val").rates)[:, 1:]) > least
    assert not data.true_weight.diagonal().any()


@given(st.integers(1, 4), st.integers(1, 70), st.integers(0, 1000))
def test_flip_flop_targets_hold_the_last_pulse(n_bits, n_steps, seed):
    _, inputs, targets = FlipFlopDataModule(4, 2, n_bits=n_bits, n_steps=n_steps, alpha=1, seed=seed).task()
    held = torch.full((2, n_bits), torch.nan, dtype=torch.float64)
    for step in range(n_steps):
        held = torch.where(inputs[:, step] != 0, inputs[:, step], held)
        assert_close(targets[:, step], held)


def test_the_flip_flop_keeps_every_pattern_long_after_a_trial():
    data = small(FlipFlopDataModule)
    patterns = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=3)), dtype=torch.float64)
    inputs = patterns.unsqueeze(1) * (torch.arange(1000) < 3).unsqueeze(1)
    rates = data.generator.simulate(data.activity[:8, 0], 1000, inputs)
    assert_close(rates[:, -1] @ data.readout.T, patterns, atol=0.2, rtol=0)


@pytest.mark.parametrize("kind", [FlipFlopDataModule, TimedResponseDataModule])
def test_a_fit_runs_free_as_the_generator_does(kind):
    data = small(kind)
    model = CORNN(data.n_observed, data.n_inputs, alpha=data.true_alpha, dynamics=data.generator.dynamics)
    with quiet_lightning():
        quiet_trainer(100).fit(model, data)
    rates, inputs = data.simulation("test")
    assert flat_r2(data.output(rates), data.output(model.simulate(rates[:, 0], inputs=inputs))) > 0.95


def test_distractors_are_the_papers_and_only_in_test_trials(monkeypatch):
    untrained = {"weight": torch.zeros(2, 3), "readout": torch.zeros(1, 2)}
    monkeypatch.setattr(TimedResponseDataModule, "_trained", untrained)
    data, cue = TimedResponseDataModule(2, 1), (torch.arange(1000) < 100).double()
    assert_close(data.inputs[0, :, 0], cue)
    assert_close(data.simulation("val").inputs[0, :, 0], cue)
    assert data.task().targets[0, [479, 499, 519], 0].tolist() == pytest.approx(np.exp([-0.5, 0, -0.5]))
    for trials, first, strength in (
        (data.simulation("test"), 400, 10),
        (data.distractor_trials("weak"), 200, 0.5),
    ):
        expected = cue.clone()
        expected[first : first + 10] = strength
        assert_close(trials.inputs[2, :, 0], expected)


@pytest.mark.parametrize("kind", SMALL)
def test_subsampling_jitter_and_correlated_noise(kind):
    options = {"alpha_jitter": 0.03, "input_noise": 0.05, "input_noise_kind": "correlated", "conversion_noise": 0}
    data = small(kind, n_observed=10, **options)
    (rates, inputs), network = data.simulation(), data.generator
    assert torch.equal(data.activity, rates[..., :10]) and data.true_weight.shape == (10, 10)
    assert 0.015 < network.alpha.std() < 0.05

    states = rates if network.dynamics == "rate" else rates.atanh()
    drive = (states[:, 1:] - (1 - network.alpha) * states[:, :-1]) / network.alpha
    x = rates[:, :-1] if inputs is None else torch.cat([rates[:, :-1], inputs], dim=-1)
    noise = (drive.atanh() if network.dynamics == "rate" else drive) - x @ network.linear.weight.T
    assert noise.std() == pytest.approx(0.05, rel=0.05)
    for axis, width in ((1, 3), (2, 5)):
        neighbours = noise.narrow(axis, 0, 20) * noise.narrow(axis, 3, 20)
        assert neighbours.mean() / noise.var() == pytest.approx(np.exp(-9 / (4 * width**2)), abs=0.1)


def test_hidden_neurons_get_a_stand_in_readout():
    data = small(FlipFlopDataModule, n_observed=18)
    rates = data.simulation("test").rates
    assert flat_r2(data.output(rates), data.output(rates[..., :18])) > 0.95
    with pytest.raises(InputError, match="18 observed neurons"):
        data.output(rates[..., :5])


def test_a_task_that_is_not_learned_is_an_error_and_is_not_cached(tmp_path):
    with pytest.raises(SolverError, match=r"did not learn.*max_training_steps"):
        small(FlipFlopDataModule, max_training_steps=4, cache_dir=tmp_path).prepare_data()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", SMALL)
def test_lightning_clis_parser_reads_the_constructor(kind):
    parser = ArgumentParser()
    parser.add_class_arguments(kind, "data")
    instantiate = getattr(parser, "instantiate", None) or parser.instantiate_classes  # its older name
    data = instantiate(parser.parse_args(["--data.n_neurons=9", "--data.n_observed=4"])).data
    assert (data.n_neurons, data.n_observed) == (9, 4)


def test_the_published_generator_starts_xavier_uniform(tmp_path):
    data = TimedResponseDataModule(200, 20, n_steps=20, published=True, max_training_steps=1, cache_dir=tmp_path)
    data.recipe = data.recipe._replace(goal=-1e9)  # so that it stays at its start, but for one small step
    for weight, fans in ((data.true_weight, 400), (data.true_input_weight, 201), (data.readout, 201)):
        assert float(weight.abs().max()) == pytest.approx((6 / fans) ** 0.5, rel=0.03)
    assert 0.49 < data.activity[:, 0].abs().max() <= 0.5 and not data.true_weight.diagonal().any()
