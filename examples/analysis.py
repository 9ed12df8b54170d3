"""From a fit to answers, on a network that remembers three bits: its attractors, currents and weak spots."""

import cornn_lightning as cornn
from cornn_lightning.analysis import Silence
from cornn_lightning.datamodules import FlipFlopDataModule
from cornn_lightning.report import write_report

data = FlipFlopDataModule(n_neurons=32, n_trials=60)
model = cornn.fit(data.activity, data.inputs, alpha=0.9, dynamics="rate", normalize=False)


def bits(states):
    return (data.output(states) > 0).int()


# What can it remember?
points = model.fixed_points(data.activity)
memories = points[points.is_stable]
print(f"{len(memories)} stable states and {int((points.n_unstable == 1).sum())} saddles")
for state, scales in zip(memories.states, memories.time_scales, strict=True):
    print(f"  bits {bits(state).tolist()}: a disturbance fades in {scales[0]:.1f} frames")

# Who drives whom? Any label for each neuron will do.
currents = model.region_currents(data.activity, ["front"] * 16 + ["back"] * 16, data.inputs)
for (target, source), strength in zip(currents, currents.strengths().flatten(), strict=True):
    print(f"{source} onto {target}: {strength:.2f}")

# Which five neurons turn one memory into its nearest neighbour? Stimulate them, then let go.
start, others = memories.states[0], memories.states[1:]
goal = others[(others - start).norm(dim=1).argmin()]
stimulus = model.choose_stimulation(start, goal, k=5, strength=3.0, n_steps=10)
end = model.intervene(start, stimulus, n_steps=50)[-1]
print(f"Stimulating {stimulus.neurons} turns bits {bits(start).tolist()} into {bits(end).tolist()}")

# Does any memory depend on a single neuron? 8 x 32 experiments in one batch.
each_neuron = Silence([[neuron] for neuron in range(model.n_neurons)], stop=20)
ends = model.intervene(memories.states[:, None], each_neuron, n_steps=50)[..., -1, :]
lost = (bits(ends) != bits(memories.states[:, None])).any(-1)
print(f"Silencing one neuron for 20 frames erases a memory in {int(lost.sum())} of {lost.numel()} experiments")

print("Report:", write_report(model, "flip-flop.html", true_weight=data.true_weight, title="3-bit flip-flop"))
