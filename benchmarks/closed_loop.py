"""``simulate`` beside a bare torch loop of the same arithmetic."""

import torch

from benchmarks.measure import timed
from benchmarks.problems import ALPHA
from cornn_lightning import CORNN

N_NEURONS, N_STATES, N_STEPS = 1000, 100, 10


def run():
    torch.manual_seed(0)
    model = CORNN(N_NEURONS, alpha=ALPHA)
    weight = model.recurrent_weight.normal_(0, 3 / N_NEURONS**0.5)
    states = torch.rand(N_STATES, N_NEURONS) * 2 - 1

    def bare():
        frames = [states]
        for _ in range(N_STEPS):
            frames.append((1 - ALPHA) * frames[-1] + ALPHA * torch.tanh(frames[-1] @ weight.T))
        return torch.stack(frames, dim=1)

    torch.testing.assert_close(model.simulate(states, N_STEPS), bare())
    # In turns, so that both meet the same disturbances.
    turns = [(timed(bare)[0], timed(lambda: model.simulate(states, N_STEPS))[0]) for _ in range(200)]
    loop, ours = torch.tensor(turns).median(0).values.tolist()
    return {"bare loop ms": 1e3 * loop, "simulate ms": 1e3 * ours, "ratio": ours / loop}
