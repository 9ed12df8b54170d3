"""Trains each baseline on an odd number of chunks, on one process or two."""

from cornn_lightning import InputError
from tests.solvers.baselines.runs import BASELINES, build, problem, train, weights


def fit_all(**options):
    results = {}
    for solver in BASELINES:
        settings = {"bias": True, "tol": 0, **({"teacher_forcing": 0} if solver == "bptt" else {})}
        try:
            results[solver] = weights(train(build(solver, **settings), *problem(), 2, 41, **options))
        except InputError as error:
            results[solver] = str(error)
    return results
