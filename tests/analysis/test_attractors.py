"""Attractors of networks that are built to have a known flow, and names in interventions."""

import numpy as np
import pytest
import torch
from populations import DT, FLOWS, run_flow

import cornn_lightning as cornn
from cornn_lightning import CORNNWarning, InputError
from cornn_lightning.analysis import Clamp, Silence, Stimulate, as_model
from cornn_lightning.datamodules import ChaoticDataModule, FlowDataModule
from cornn_lightning.model.low_rank import LowRankNetwork

N, ALPHA = 40, 0.3
BRIEF = {"n_starts": 64, "n_steps": 1000}


def with_flow(velocity, noise, seed=0):
    """A network whose two latents follow the flow, by a regression on random units; and a run of it."""
    rng, network = np.random.default_rng(seed), LowRankNetwork(N, rank=2, alpha=ALPHA).double()
    loadings, baseline, z = rng.normal(0, 0.7, (N, 2)), rng.normal(0, 0.7, N), rng.uniform(-1.8, 1.8, (2000, 2))
    change = DT * velocity(z @ [1, 1j]) / ALPHA
    units = np.c_[np.tanh(z @ loadings.T + baseline), np.ones(len(z))]
    weights = np.linalg.solve(
        units.T @ units + 1e-3 * np.eye(N + 1), units.T @ (z + np.c_[change.real, change.imag])
    )
    parts = {"loadings": loadings, "baseline": baseline, "readout": weights[:-1], "latent_bias": weights[-1]}
    for name, values in (parts | {"process_noise": noise**2 * DT * np.eye(2)}).items():
        getattr(network, name).data = torch.tensor(values)
    model = as_model(network)
    model.dt = DT
    return model, model.simulate(np.tanh(loadings[:, 0] + baseline), 6000, noise=True, seed=seed)


def three_wells(z):
    """On a circle, and too deep for a ring."""
    return 3 * z * (1 - abs(z) ** 2) + 0.6 * (z.conj() ** 2 - z * abs(z))


@pytest.mark.parametrize(
    ("flow", "expected"),
    [
        (FLOWS["wells"], ["point", "point"]),
        (FLOWS["cycle"], ["cycle"]),
        (FLOWS["ring"], ["ring"]),
        (FLOWS["line"], ["line"]),
        (FLOWS["spiral"], ["point"]),
        ((lambda z: FLOWS["ring"][0](z) + 0.03j * z, 0.4), ["ring"]),
        ((three_wells, 0.5), ["point"] * 3),
    ],
    ids=["wells", "cycle", "ring", "line", "spiral", "creeping ring", "three wells"],
)
def test_each_flow_has_its_attractors(flow, expected):
    model, run = with_flow(*flow)
    found = model.attractors(run, **BRIEF)
    assert [each.shape or each.kind for each in found] == expected
    assert sum(each.share for each in found) == pytest.approx(1)
    for each in found:
        assert each.distance < 0.2 and each.is_supported is None and each.states.shape[1] == N
        assert each.period == (pytest.approx(np.pi, rel=0.03) if each.kind == "cycle" else None)
        if each.kind == "point":
            assert torch.allclose(model.simulate(each.states, 50)[:, -1], each.states, atol=1e-6)


def test_a_ring_in_the_recording_is_not_one_of_a_network_that_only_decays():
    model, _ = with_flow(lambda z: -0.2 * z, 0.4)
    ring = run_flow("ring", [1], 8000, np.random.default_rng(0))[0]
    currents = np.c_[ring.real, ring.imag] @ model.network.loadings.detach().numpy().T
    assert [
        each.kind
        for each in model.attractors(np.tanh(currents + model.network.baseline.detach().numpy()), **BRIEF)
    ] == ["point"]


def test_chaos_is_named_and_one_state_is_enough_to_start_from():
    data = ChaoticDataModule(400, 100, input_noise=0, conversion_noise=0, seed=1)
    found = as_model(data.generator).attractors(data.activity[0, -1], n_steps=800)
    assert [(each.kind, each.share) for each in found] == [("chaos", 1)]


def test_attractors_of_a_network_that_a_linear_system_matches_are_not_supported():
    model, run = with_flow(*FLOWS["spiral"])
    model.metrics = {"dynamics": {"nonlinear": False}}
    with pytest.warns(CORNNWarning, match="not supported"):
        assert model.attractors(run[:200], n_starts=4, n_steps=400)[0].is_supported is False


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_interventions_take_the_names_of_neurons_and_of_regions():
    model = as_model(ChaoticDataModule(4, 10).generator)
    model.neuron_ids, model.regions = ["AVAL", "AVAR", "RIM", 7], ["head", "head", "ring", "tail"]
    start = torch.full((4,), 0.3)
    for named, indexed in [
        (Silence("RIM"), Silence(2)),
        (Clamp(["head", 3], [0.5, -0.5]), Clamp([0, 1, 3], [0.5, 0.5, -0.5])),
        (Stimulate(["tail", "AVAL"], 2.0), Stimulate([3, 0], 2.0)),
        (Silence([["head"], ["RIM"]]), Silence(np.array([[1, 1, 0, 0], [0, 0, 1, 0]], bool))),
    ]:
        assert torch.equal(model.intervene(start, named, 5), model.intervene(start, indexed, 5))
    assert torch.equal(*(model.simulate(start, 5, stimulation=Stimulate(each)) for each in ("head", [0, 1])))
    with pytest.raises(InputError, match=r"No neuron or region is called 'V1'.*head, ring, tail"):
        model.intervene(start, Silence("V1"), 5)
    recording = cornn.Recording(np.zeros((9, 4)), neuron_ids=model.neuron_ids, regions=model.regions)
    light = cornn.datamodules.RecordingDataModule(
        recording, stimulation=Stimulate("head"), validation=0, screen=False
    )
    assert light.training[0].stimulation[0].tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("name", FLOWS)
def test_the_datamodule_follows_the_flow_that_it_names(name):
    data = FlowDataModule(name, 6, 4000, measurement="poisson" if name != "line" else "calcium")
    z, (velocity, noise) = data.states.numpy() @ [1, 1j], FLOWS[name]
    kicks = (np.diff(z) - DT * velocity(z[:-1])) / (noise * DT**0.5)
    assert np.mean(abs(kicks) ** 2) == pytest.approx(2, rel=0.05)
    assert abs(np.mean(kicks * np.sign(velocity(z[:-1])).conj())) < 0.07
    np.testing.assert_allclose(data.recording.activity.mean(0), data.rates.mean(0), rtol=0.15, atol=0.01)
