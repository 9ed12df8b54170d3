import copy
import warnings

import numpy as np
import pytest
import torch
from populations import Population
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import cornn_lightning as cornn
from cornn_lightning import CORNNWarning
from cornn_lightning.analysis import AnalyzableModel, Silence, Stimulate, as_model
from cornn_lightning.fitting import replication
from cornn_lightning.model.low_rank import LowRankNetwork

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
WELLS = Population("wells", 20, 2000)
REGIONS = ["V1"] * 12 + ["V2"] * 8


@pytest.fixture(scope="module")
def wells():
    return cornn.fit(WELLS.counts, rank=2, validation=0, max_iter=25, verbose=False)


@torch.no_grad()
def random_network(n=12, rank=3):
    network, generator = LowRankNetwork(n, 2, rank=rank, alpha=0.3).double(), torch.Generator().manual_seed(1)
    for name, parameter in network.named_parameters():
        parameter.normal_(0, {"loadings": 0.7, "readout": 1.5 / n**0.5}.get(name, 0.1), generator=generator)
    return network


@pytest.fixture(scope="module")
def pair():
    """A random low-rank model in units of its own, the same weights as a layer, and states of both."""
    low = as_model(random_network())
    dense = AnalyzableModel(12, 2, alpha=0.3, dynamics="current", bias=True).double()
    dense.layer.load_state_dict(
        {"weight": torch.cat([low.recurrent_weight, low.input_weight], 1), "bias": low.bias}
    )
    for model in (low, dense):
        model.measurement.center.copy_(torch.linspace(-1, 1, 12))
        model.measurement.scale.copy_(torch.linspace(2, 5, 12))
    rates = torch.from_numpy(np.random.default_rng(0).uniform(-0.9, 0.9, (40, 12)))
    return low, dense, low.measurement.decode(rates)


def test_fixed_points_and_their_modes_are_those_of_the_same_weights_as_a_layer(pair):
    low, dense, states = pair
    ours, theirs = (model.fixed_points(states, [0.5, -1.0], max_speed=0) for model in (low, dense))
    assert len(ours) and ours.is_stable.tolist() == theirs.is_stable.tolist()
    torch.testing.assert_close(ours.states, theirs.states)
    for state, found in zip(ours.states, ours.eigenvalues, strict=True):
        step = torch.autograd.functional.jacobian(lambda x: dense(x, torch.tensor([0.5, -1.0])), state)
        np.testing.assert_allclose(np.poly(found.numpy()), np.poly(step.numpy()), atol=1e-6)
        torch.testing.assert_close(low.jacobian(state, [0.5, -1.0]), step)


def test_so_are_the_experiments_and_the_currents(pair):
    low, dense, states = pair
    inputs, labels = np.random.default_rng(1).normal(size=(40, 2)), ["a", "b", "b"] * 4

    def answers(model):
        currents, choice = model.region_currents(states, labels, inputs), model.choose_stimulation(*states[:2], 2)
        return (
            model.intervene(states[:3], [Silence([0], stop=4), Stimulate([5], 2.0)], inputs=inputs[:8]),
            model.responses(states, inputs, n_states=4),
            (choice.neurons, choice.distance),
            (currents["a", "b"], currents.external("b"), currents.total("a"), currents.strengths()),
        )

    torch.testing.assert_close(answers(low), answers(dense))


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        self.size = max([self.size, *(part.numel() for part in tree_leaves(result) if torch.is_tensor(part))])
        return result


def test_nothing_has_the_size_of_neurons_by_neurons():
    n, rng = 2000, np.random.default_rng(0)
    states, inputs = rng.uniform(-0.5, 0.5, (6, n)), rng.normal(size=(6, 2))
    with Largest() as largest:
        model = as_model(random_network(n, 2))
        assert model.fixed_points(states, max_iter=30).eigenvalues.shape[1] == n
        model.intervene(states, Silence([0]), 3, noise=True)
        model.choose_stimulation(*states[:2], 1, n_steps=2)
        model.region_currents(states, ["a", "b"] * (n // 2), inputs).summary()
        model.to_torch()(torch.from_numpy(states))
    assert n < largest.size < n**2 / 4


def test_two_wells_are_found_from_the_counts(wells):
    points = wells.fixed_points(WELLS.counts, n_starts=32, max_speed=0)
    stable, true = points[points.is_stable], WELLS.rates_at(np.array([1, -1]))
    apart = np.linalg.norm(stable.states.numpy()[:, None] - true, axis=2) / np.linalg.norm(true[0] - true[1])
    assert len(stable) == 2 and apart.min(0).max() < 0.2
    to_counts = torch.cdist(*(wells.encode_state(part) for part in (stable.states, WELLS.counts))) / 20**0.5
    assert (stable.distances < to_counts.amin(1) / 2).all() and points.states.min() >= 0
    torch.testing.assert_close(wells.simulate(stable.states, 50)[:, -1], stable.states.float(), atol=1e-4, rtol=0)


def test_a_search_needs_no_course_of_the_inputs():
    inputs = np.random.default_rng(0).normal(size=(300, 1))
    model = cornn.fit(WELLS.counts[:300], inputs, rank=1, validation=0, max_iter=4, verbose=False)
    states = model.fixed_points(WELLS.counts[:300], [2.0], n_starts=4, max_speed=0).states
    assert len(states)
    torch.testing.assert_close(model(states, torch.tensor([2.0])), states.float())


def sharp_cycle(n=16):
    """Float32 cells on a ring, whose rates fall below 1e-10 of their peak as a bump goes round."""
    angles = torch.arange(n) * 2 * torch.pi / n
    plane, network = torch.stack([angles.cos(), angles.sin()], 1), LowRankNetwork(n, rank=2, alpha=0.2)
    with torch.no_grad():
        network.loadings.copy_(8 * plane)
        network.readout.copy_(plane @ torch.tensor([[1.0, 0.8], [-0.8, 1.0]]) * 2.45 / n)
        network.baseline.fill_(-6)
    model = as_model(network)
    for part in (model.measurement.center, model.measurement.scale):
        part.copy_(torch.linspace(0.7, 3, n))
    return model, 2 * model.measurement.scale.float() * (16 * plane[:, 0] - 12).sigmoid()


def test_a_run_goes_on_from_its_own_last_frame_and_the_plain_module_follows_it():
    model, start = sharp_cycle()
    whole, plain = model.simulate(start, 60), model.to_torch()
    assert 0 < whole[30:].amin(0).min() < 1e-10 and whole[30:].amax(0).min() > 0.5
    exact = copy.deepcopy(model.network).double()
    currents = (16 * torch.arange(16).mul(torch.pi / 8).cos().double() - 12) / 2
    for frame in whole[1:]:
        currents = currents + 0.2 * (exact.currents(currents.tanh()) - currents)
        expected = 2 * model.measurement.scale * (2 * currents.detach()).sigmoid()
        torch.testing.assert_close(frame.double(), expected, rtol=2e-3, atol=0)
    exported = torch.export.export(plain, (start,)).module()
    for step in (lambda frame: model.simulate(frame, 1)[-1], model, plain, torch.jit.script(plain), exported):
        frame = start
        for _ in range(60):
            frame = step(frame)
        torch.testing.assert_close(frame, whole[-1], rtol=2e-3, atol=0)


def test_a_silenced_neuron_has_no_spikes_and_passes_none_on(wells):
    start, silenced = wells.state(WELLS.counts[:200]), list(range(0, 20, 2))
    wells.has_warned_of_stimulation = True
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        frames = wells.intervene(start, Silence(silenced, stop=10), 20)
    assert not frames[1:11, silenced].any() and frames[-1, silenced].all()
    torch.testing.assert_close(wells.simulate(frames[10], 10), frames[10:], rtol=1e-3, atol=1e-6)
    # A spike count of 0 is a rate of -1. Cutting the connections, and keeping that constant, changes nothing.
    cut = wells.with_network(copy.deepcopy(wells.network).requires_grad_(False))
    cut.network.latent_bias -= cut.network.readout[silenced].sum(0)
    cut.network.readout[silenced] = 0
    torch.testing.assert_close(cut.simulate(frames[1], 9)[:, 1::2], frames[1:11, 1::2], rtol=1e-3, atol=1e-5)


def test_counts_at_full_rank_are_silenced_to_zero_and_never_negative(random_model):
    model, states = random_model()
    model.measurement.counts.fill_(model.is_nonnegative.fill_(True))
    model.measurement.center[:2] = torch.tensor([20.0, -20.0])
    assert not model.intervene(states[0], Silence([0]), 3)[1:, 0].any()
    points = model.fixed_points(model.measurement.center, max_speed=0)
    assert len(points) and not points.states[:, 1].any()


def test_weights_and_currents_are_not_given_as_wiring(wells):
    with pytest.warns(CORNNWarning, match="not its wiring.*rank='full'"):
        table = wells.connections(WELLS.counts)
    np.testing.assert_allclose(table.weight, wells.recurrent_weight[table.target.tolist(), table.source.tolist()])
    assert table.weight.abs().is_monotonic_decreasing and "rank='full'" in table.attrs["caution"]
    assert table[["standard_error", "z", "p", "q"]].isna().all(axis=None)
    with pytest.warns(CORNNWarning, match="not its wiring"):
        currents = wells.region_currents(WELLS.counts, REGIONS)
    summary, rates = currents.summary(), wells.measurement.encode(wells.smooth(WELLS.counts))
    assert summary.p.isna().all() and "not its wiring" in summary.attrs["caution"]
    expected = (rates[:, 12:] @ wells.recurrent_weight[:12, 12:].T).var(0).mean().sqrt()
    assert summary.strength[1] == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize(("helps", "suffices"), [(True, False), (False, True), (False, False)])
def test_dynamics_are_doubted_only_if_the_neurons_do_not_predict_each_other(pair, helps, suffices, recwarn):
    model = copy.copy(pair[0])
    model.metrics = {"held_out": {"coupling_helps": helps, "shared_signal_suffices": suffices}}
    model.jacobian(pair[2][0])
    assert any("do not predict each other" in str(each.message) for each in recwarn) == (
        not helps and not suffices
    )


def test_two_halves_are_compared_in_the_models_units(wells, monkeypatch):
    model, twins, refit = copy.deepcopy(wells), [], replication._refitted

    def kept(*given):
        twins.append(refit(*given) if len(twins) < 2 else twins[-2])
        return twins[-1]

    monkeypatch.setattr(replication, "_refitted", kept)
    found = cornn.reliability(model, WELLS.counts)
    first, second = (twin.recurrent_weight[~torch.eye(20, dtype=torch.bool)] for twin in twins)
    assert found == pytest.approx(np.corrcoef(first, second)[0, 1], abs=1e-5) and found > 0.5
    torch.testing.assert_close(twins[0].measurement.scale, model.measurement.scale)
    with pytest.warns(CORNNWarning, match="not its wiring"):
        table = cornn.compare(model, WELLS.counts[:1000], WELLS.counts[1000:])
    change = twins[1].recurrent_weight - twins[0].recurrent_weight
    assert table.q.isna().all() and abs(table.difference[0]) == pytest.approx(float(change.abs().max()))
