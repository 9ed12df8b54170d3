"""Trains each baseline alone and under DDP, on an odd number of chunks, and writes results.pt."""

import torch
from solvers.baselines.runs import BASELINES, build, problem, train, weights

from cornn_lightning import InputError

if __name__ == "__main__":
    torch.set_num_threads(1)
    results = {}
    for solver in BASELINES:
        options = {"bias": True, "tol": 0, **({"teacher_forcing": 0} if solver == "bptt" else {})}
        try:
            results[solver] = [
                weights(train(build(solver, **options), *problem(), 2, 41, **processes))
                for processes in ({}, {"strategy": "ddp", "devices": 2})
            ]
        except InputError as error:
            results[solver] = str(error)
    if torch.distributed.get_rank() == 0:
        torch.save(results, "results.pt")
