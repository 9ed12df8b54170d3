"""Which neurons to stimulate, to move the population toward a state."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.analysis.evidence import warn_if_unsupported
from cornn_lightning.analysis.interventions import Stimulate, as_neurons, broadcast_batch
from cornn_lightning.analysis.responses import warn_if_never_stimulated
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.trials import as_tensor
from cornn_lightning.errors import InputError, warn
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision

_SHORTLIST = 128
_VALUES_PER_BATCH = 2**24


@dataclass(frozen=True, eq=False, kw_only=True)
class Stimulation(Stimulate):
    """The chosen stimulus, ready for ``intervene``, with what the model expects of it.

    Attributes:
        distance: From the last frame to the target: the root mean square, in the user's units.
        distance_without: The same with no stimulus.
    """

    distance: float
    distance_without: float


@torch.no_grad()
@explaining_memory()
@own_precision()
def choose_stimulation(
    model: DynamicalModel,
    initial_state: Any,
    target: Any,
    k: int,
    *,
    strength: float = 1.0,
    n_steps: int = 20,
    inputs: Any = None,
    candidates: Any = None,
) -> Stimulation:
    """Choose ``k`` neurons whose stimulation for ``n_steps`` brings the population nearest to ``target``.

    Neurons are added one at a time, by simulating each candidate, and then each is swapped for a better one if
    there is any. Of more than 128 candidates, only the 128 that the gradient favours are simulated.
    The result is good, not provably the best. If it does not help, there is a warning, and it has no neurons.

    Args:
        initial_state: ``(neurons,)``; or ``(batch, neurons)``, for one choice that serves them all.
        target: ``(neurons,)``, in the user's units. NaN marks a neuron whose activity does not matter.
        k: How many neurons.
        strength: The light on each; see :class:`Stimulate`.
        n_steps: The steps of stimulation, after which the distance is measured.
        inputs: As for ``simulate``.
        candidates: The neurons that can be reached, as indices or a mask. By default, all that were fitted.
    """
    k = positive_integer("k", k)
    experiment = _Experiment(model, initial_state, target, strength, positive_integer("n_steps", n_steps), inputs)
    allowed = model.measurement.active.clone()
    if candidates is not None:
        reachable = torch.zeros_like(allowed)
        reachable[as_neurons(model, candidates, "candidates")] = True
        allowed &= reachable
    if k > allowed.sum():
        raise InputError(f"k is {k}, but only {int(allowed.sum())} neurons can be stimulated. Lower k.")
    warn_if_unsupported(model, "choice of neurons")
    warn_if_never_stimulated(model)
    chosen: list[int] = []
    for _ in range(k):
        chosen.append(experiment.best_addition(chosen, allowed))
    for place in range(k - 1):
        chosen[place] = experiment.best_addition(chosen[:place] + chosen[place + 1 :], allowed, chosen[place])
    stimuli = torch.stack([experiment.stimulus(chosen), experiment.stimulus([])])
    distance, without = experiment.errors(stimuli).sqrt().tolist()
    if distance >= without:
        warn(
            f"No stimulus was found that helps: the best leaves a distance of {distance:.3g}, against "
            f"{without:.3g} with none, so no neuron is chosen. Try fewer neurons, or another strength or sign."
        )
        chosen, distance = [], without
    return Stimulation(chosen, experiment.strength, stop=n_steps, distance=distance, distance_without=without)


class _Experiment:
    """Scores constant stimuli, ``(stimuli, neurons)``, by the mean squared distance that they leave."""

    def __init__(
        self, model: DynamicalModel, initial_state: Any, target: Any, strength: Any, n_steps: int, inputs: Any
    ) -> None:
        self.network, self.n_steps, self.gain = model.network, n_steps, model.stimulation_gain.to(model.alpha)
        self.inputs, _ = model.encode_inputs(inputs, n_steps)
        self.rates, self.state = model.rates_and_state(
            broadcast_batch(model.checked_state(initial_state), self.inputs)
        )
        strength = as_tensor(strength, "strength")
        if strength.ndim or not strength.isfinite() or not strength:
            raise InputError(f"strength must be one finite number other than 0; got {strength.tolist()}.")
        self.strength = float(strength)
        target = as_tensor(target, "target").to(self.rates.device)
        if target.shape != (model.n_neurons,):
            raise InputError(f"target must be one state of {model.n_neurons} neurons; got {tuple(target.shape)}.")
        matters = ~target.isnan() & model.measurement.active
        if not matters.any():
            raise InputError("target is NaN for every fitted neuron. Give a value for one or more.")
        self.target = model.encode_state(target.masked_fill(~matters, 0), "target")
        self.importance = matters * model.measurement.scale.square() / matters.sum()

    def stimulus(self, neurons: list[int]) -> Tensor:
        stimulus = torch.zeros_like(self.target)
        stimulus[neurons] = self.strength
        return stimulus

    def _run(self, stimuli: Tensor, perturbations: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The frames ``(stimuli, ..., steps + 1, neurons)``, and each stimulus's error."""
        rates, state = (part.expand(len(stimuli), *part.shape) for part in (self.rates, self.state))
        currents = (self.gain * stimuli).reshape(len(stimuli), *[1] * self.rates.ndim, -1)
        currents = currents.expand(*currents.shape[:-2], self.n_steps, -1)
        run = self.network.frames(rates, state, self.n_steps, self.inputs, currents, perturbations)
        frames = torch.stack([later for later, _ in run], dim=-2)
        errors = ((frames[..., -1, :] - self.target).square() * self.importance).sum(-1)
        return frames, errors.reshape(len(stimuli), -1).mean(1)

    def errors(self, stimuli: Tensor) -> Tensor:
        size = max(_VALUES_PER_BATCH // (self.rates.numel() * self.n_steps), 1)
        return torch.cat([self._run(batch)[1] for batch in stimuli.split(size)])

    def best_addition(self, chosen: list[int], allowed: Tensor, incumbent: int | None = None) -> int:
        """The neuron that does most good beside those already chosen."""
        stimulus = self.stimulus(chosen)
        options = (allowed & (stimulus == 0)).nonzero().flatten()
        if len(options) > _SHORTLIST:
            changes = self._expected_changes(stimulus)
            if incumbent is not None:
                changes[incumbent] = -torch.inf
            options = options[changes[options].argsort()[:_SHORTLIST]]
        stimuli = stimulus.repeat(len(options), 1).scatter_(1, options.unsqueeze(1), self.strength)
        return int(options[self.errors(stimuli).argmin()])

    def _expected_changes(self, stimulus: Tensor) -> Tensor:
        """How stimulating each further neuron would change the error, from one backward pass.

        Only the spread through the network is linearised. A plain gradient would overlook a saturated neuron
        that the stimulus is strong enough to move.
        """
        network = self.network
        perturbations = self.rates.new_zeros(*self.rates.shape[:-1], self.n_steps, len(stimulus)).requires_grad_()
        with torch.enable_grad():
            frames, error = self._run(stimulus.unsqueeze(0), perturbations)
            (sensitivity,) = torch.autograd.grad(error.sum(), perturbations)
        inputs = None if self.inputs is None else self.inputs[..., : self.n_steps, :]
        currents, rest = network.currents(frames[0, ..., :-1, :], inputs), torch.zeros_like(perturbations)
        effect = network.advance(rest, currents + self.gain * self.strength) - network.advance(rest, currents)
        return (sensitivity * (effect / network.alpha)).flatten(0, -2).sum(0)
