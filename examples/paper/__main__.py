"""Run one experiment of the paper, and write its figure and its numbers."""

import argparse
import json
from pathlib import Path

from . import accuracy, flip_flop, initialisation, regularisation, scaling, speed, teacher_forcing, timed_response
from .experiment import SIZES, run
from .robustness import CORRELATED_NOISE, SUBSAMPLING, TIME_CONSTANTS

EXPERIMENTS = {
    "accuracy": accuracy.PUBLISHED,
    "optimum": accuracy.OPTIMUM,
    **{f"speed-{condition}": experiment for condition, experiment in speed.RACES.items()},
    "teacher-forcing": teacher_forcing.FROM_RANDOM,
    "regularisation": regularisation.EXPERIMENT,
    "initialisation-bptt": teacher_forcing.FROM_LEAST_SQUARES,
    "initialisation": initialisation.EXPERIMENT,
    "flip-flop": flip_flop.EXPERIMENT,
    "scaling-trials": scaling.TRIALS,
    "scaling-neurons": scaling.NEURONS,
    "timed-response": timed_response.EXPERIMENT,
    "timed-response-published": timed_response.PUBLISHED,
    "subsampling": SUBSAMPLING,
    "time-constants": TIME_CONSTANTS,
    "correlated-noise": CORRELATED_NOISE,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(
        prog="python -m examples.paper",
        description=__doc__,
        epilog="\n".join(f"{name:26}{experiment.title}" for name, experiment in EXPERIMENTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("experiment", choices=EXPERIMENTS, metavar="EXPERIMENT", help="one of those below")
    parser.add_argument("--size", choices=SIZES, default="default", help="default: minutes; paper: up to days")
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=JSON", help="change a size: seed=[0,1]")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    parser.add_argument("--resume", action="store_true", help="keep the cases that an earlier run finished")
    options = parser.parse_args(arguments)

    experiment = EXPERIMENTS[options.experiment]
    grid = experiment.grid(options.size)
    for change in options.set:
        name, _, value = change.partition("=")
        if name not in grid:
            parser.error(f"{options.experiment} has no size {name!r}. It has {json.dumps(grid)}.")
        try:
            grid[name] = json.loads(value)
        except ValueError:
            parser.error(f"{value!r} is not JSON. Write, for example, '{name}={json.dumps(grid[name])}'.")
    run(experiment, grid, options.out / f"{options.experiment}-{options.size}", options.resume)


if __name__ == "__main__":
    main()
