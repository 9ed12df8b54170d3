"""Makes all the fits of the DDP tests in one launch, since starting two processes takes longer than most fits."""

import sys

import torch

from tests.module import baseline_ranks, joint_ranks, ranks

if __name__ == "__main__":
    options = {"strategy": "ddp", "devices": 2}
    (exact, rank), (joint, _) = ranks.fit_all(**options), joint_ranks.fit_all(**options)
    found = {"exact": exact, "joint": joint, "baselines": baseline_ranks.fit_all(**options)}
    torch.save(found, f"{sys.argv[1]}/rank-{rank}.pt")
