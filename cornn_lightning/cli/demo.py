"""``cornn demo``."""

import argparse
import time
from typing import TYPE_CHECKING, Any

from cornn_lightning.cli.folder import add_folder_arguments, output_folder

if TYPE_CHECKING:
    from torch import Tensor

_CELLS, _BINS = 45, 10_000
_NEURONS, _STEPS = 200, 6000


def add_demo_parser(subparsers: Any) -> None:
    summary = "simulate the spikes of cells that hold a heading, fit them, and look for their attractor"
    parser = subparsers.add_parser("demo", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("--wiring", action="store_true", help="instead, recover the weights of a noisy network")
    parser.add_argument("--clean", action="store_true", help="the same from the rates themselves, as in the paper")
    add_folder_arguments(parser, default="cornn-demo")
    parser.set_defaults(run=_demo)


def _simulated(args: argparse.Namespace) -> "tuple[str, Any, Tensor | None]":
    """What is simulated, in words; its recording; and its true weights, if it is a network."""
    from cornn_lightning.datamodules import ChaoticDataModule, FlowDataModule

    if args.clean:
        data, seen = ChaoticDataModule(_NEURONS, _STEPS), "without measurement noise"
    elif args.wiring:
        options: dict[str, Any] = {"measurement": "gaussian", "random_units": True, "artefacts": 1}
        data = ChaoticDataModule(_NEURONS, _STEPS, input_noise=0.1, **options)
        seen = "behind measurement noise and a motion artefact"
    else:
        ring = FlowDataModule("ring", _CELLS, _BINS)
        return f"the spikes of {_CELLS} cells that hold a heading", ring.recording, None
    return f"{_NEURONS} chaotic neurons {seen}", data.activity, data.true_weight


def _demo(args: argparse.Namespace) -> None:
    with output_folder(args.out, args.overwrite) as staging:
        subject, activity, true_weight = _simulated(args)
        print(f"Simulated {subject}. Fitting that activity alone.", flush=True)

        from cornn_lightning.callbacks import Pictures, WeightCorrelation
        from cornn_lightning.cli.results import LastState, closing_words, write_results
        from cornn_lightning.evaluation.metrics import weight_correlation
        from cornn_lightning.fitting import fit

        last, scores = LastState(), [] if true_weight is None else [WeightCorrelation(true_weight)]
        model = fit(activity, callbacks=[*scores, Pictures(), last], log_dir=staging, verbose=False)
        fitted_at = time.perf_counter()
        if true_weight is None:
            found = ", ".join(each.shape or each.kind for each in model.attractors(activity))
            result = f"The true attractor is a ring. Those of the fitted network: {found}."
        else:
            correlation = float(weight_correlation(model.recurrent_weight, true_weight))
            model.metrics["weight_correlation"] = correlation
            result = f"Correlation of the fitted with the true weights: {correlation:.3f}"
        write_results(model, staging, args, activity, last, true_weight=true_weight, title=f"Demo: {subject}")
    print(result)
    print(closing_words(model, args, fitted_at))
