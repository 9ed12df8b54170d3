"""``rollout`` is ``simulate`` with gradients, for every kind of model."""

from pathlib import Path

import numpy as np
import pytest
import torch

import cornn_lightning as cornn
from cornn_lightning.analysis import Stimulate

STORED = Path(__file__).parent / "stored"
FILES = ["version-2-exact", "version-2-poisson", "version-3-nuisance", "version-5-low-rank", "version-7-joint"]
BUILT = {
    "rates": {},
    "currents": {"dynamics": "current"},
    "low rank": {"rank": 2},
    "gated": {"rank": 2, "gating": True},
}
N_STEPS = 3


@torch.no_grad()
def random_model(**options):
    """With inputs, units and gains of its own, and a neuron that was set aside."""
    model = cornn.CORNN(4, 2, alpha=0.3, bias=True, **options).double()
    for parameter in model.parameters():
        parameter.normal_(0, 0.6)
    for name in ("center", "scale", "input_center", "input_scale"):
        getattr(model.measurement, name).uniform_(1, 3)
    model.stimulation_gain.uniform_(-1, 2)
    model.measurement.active[-1] = False
    return model


def arguments_for(model):
    """Two starts, with inputs that they share and light of their own."""
    start = model.measurement.decode(torch.rand(2, model.n_neurons, dtype=torch.float64) / 2)
    inputs = torch.randn(N_STEPS, model.n_inputs, dtype=torch.float64)
    return start, inputs, torch.rand(2, N_STEPS, model.n_neurons, dtype=torch.float64)


@pytest.fixture(params=[*BUILT, *FILES, "gated/version-7"])
def model(request):
    torch.manual_seed(0)
    if request.param in BUILT:
        return random_model(**BUILT[request.param])
    return cornn.load(STORED / f"{request.param}.ckpt").double()


def test_it_equals_simulate_and_the_plain_module(model):
    start, inputs, light = arguments_for(model)
    step = model.to_torch()
    for given in ((inputs, light), (None, light), (None, None)):
        run = model.rollout(start, N_STEPS, *given)
        simulated = model.simulate(start, N_STEPS, given[0], stimulation=given[1])
        assert run.requires_grad and not simulated.requires_grad and torch.equal(run, simulated)
        torch.testing.assert_close(step.rollout(start, N_STEPS, *given), run)
        first = [None if series is None else series[..., 0, :] for series in given]
        for module in (model, step):
            torch.testing.assert_close(model.possible(module(start, *first)), run[:, 1])


def test_its_gradients_are_those_of_finite_differences(model):
    def run(start, inputs, light, *_):  # gradcheck changes the parameters in place
        return model.rollout(start, N_STEPS, inputs, light, noise=bool(len(model.noise.private)))

    arguments = [part.requires_grad_() for part in arguments_for(model)]
    varied = [*arguments, *(part for part in model.network.parameters() if part.numel())]
    assert torch.autograd.gradcheck(run, varied, fast_mode=True)
    run(*varied).sum().backward()
    assert all(part.grad.any() for part in varied if part.numel())


def test_it_follows_the_equation():
    model = random_model()
    start, inputs, light = arguments_for(model)
    known = {name.rpartition(".")[2]: part.numpy() for name, part in model.state_dict().items()}
    rates = (start[0].numpy() - known["center"]) / known["scale"] * known["active"]
    for row, lit in zip(inputs.numpy(), light[0].numpy(), strict=True):
        x = np.concatenate([rates, (row - known["input_center"]) / known["input_scale"]])
        rates = 0.7 * rates + 0.3 * np.tanh(known["weight"] @ x + known["bias"] + known["stimulation_gain"] * lit)
    reached = model.rollout(start, None, inputs, light)[0, -1].detach()
    np.testing.assert_allclose(reached, known["center"] + known["scale"] * rates)


@pytest.mark.parametrize("neurons", [[2, 0], torch.tensor([True, False, True, False])], ids=["indices", "mask"])
def test_gradients_reach_the_strength_of_a_stimulus_and_a_list_of_rows(neurons):
    model, strength = random_model(), torch.rand(4, dtype=torch.float64, requires_grad=True)
    start, row = arguments_for(model)[0][0], strength * torch.tensor([1, 0, 1, 0])
    stimulus = Stimulate(neurons, strength[neurons] if isinstance(neurons, list) else strength, start=1)
    runs = [model.rollout(start, 3, stimulation=light) for light in (stimulus, [0 * row, row, row])]
    torch.testing.assert_close(*runs)
    torch.testing.assert_close(*(torch.autograd.grad(run.sum(), strength) for run in runs))


def test_a_missing_value_of_a_neuron_that_was_set_aside_spoils_no_gradient():
    model = random_model(dynamics="current")
    start = arguments_for(model)[0].index_fill(1, torch.tensor(3), torch.nan).requires_grad_()
    gradients = torch.autograd.grad(model.rollout(start, 2).sum(), [start, *model.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.filterwarnings("ignore")
def test_torch_func_and_torchscript_take_it():
    model = random_model(rank=2, gating=True)
    start, inputs, light = arguments_for(model)
    jacobian = torch.vmap(torch.func.jacrev(lambda start: model.rollout(start, 1, inputs)[-1]))(start)
    torch.testing.assert_close(jacobian, torch.vmap(torch.func.jacfwd(model), (0, None))(start, inputs[0]))
    scripted = torch.jit.script(model.to_torch()).rollout(start, N_STEPS, inputs, light)
    torch.testing.assert_close(scripted, model.rollout(start, N_STEPS, inputs, light))


def test_the_plain_copy_counts_its_steps_as_the_model_does():
    model = random_model(rank=2, gating=True)
    start, inputs, light = arguments_for(model)
    for given in ({"inputs": inputs}, {"stimulation": light}):
        torch.testing.assert_close(model.to_torch().rollout(start, **given), model.rollout(start, **given))
