"""For PyTorch users: fit your own linear + tanh layer, in your own loop."""

import torch
from torch.utils.data import DataLoader, TensorDataset

from cornn_lightning import HAPE

torch.manual_seed(0)
teacher, layer = torch.nn.Linear(100, 50).requires_grad_(False), torch.nn.Linear(100, 50)
x = torch.randn(5000, 100)
loader = DataLoader(TensorDataset(x, torch.tanh(teacher(x) + 0.05 * torch.randn(5000, 50))), batch_size=1000)

optimizer = HAPE(layer.parameters(), l2=1e-5)
optimizer.initialize(loader)
for iteration in range(1, 31):
    optimizer.zero_grad()
    for x, target in loader:
        optimizer.accumulate(x, target)
    optimizer.step()
    error = ((layer.weight - teacher.weight).norm() / teacher.weight.norm()).item()
    print(f"iteration {iteration}: the weights are off by {error:.1%}")
    if optimizer.converged:
        break
