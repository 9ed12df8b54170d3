"""``cornn demo``."""

import argparse
import time
from typing import Any

from cornn_lightning.cli.folder import add_folder_arguments, output_folder

_NEURONS, _STEPS = 200, 3000


def add_demo_parser(subparsers: Any) -> None:
    summary = "simulate a network, fit its activity, and compare with the truth"
    parser = subparsers.add_parser("demo", help=summary, description=summary.capitalize() + ".")
    add_folder_arguments(parser, default="cornn-demo")
    parser.set_defaults(run=_demo)


def _demo(args: argparse.Namespace) -> None:
    with output_folder(args.out, args.overwrite) as staging:
        print(f"Simulating a chaotic network of {_NEURONS} neurons, and fitting its activity alone.", flush=True)

        from cornn_lightning.callbacks import Pictures, WeightCorrelation
        from cornn_lightning.cli.results import LastState, closing_words, write_results
        from cornn_lightning.datamodules import ChaoticDataModule
        from cornn_lightning.evaluation.metrics import weight_correlation
        from cornn_lightning.fitting import fit

        data, last = ChaoticDataModule(_NEURONS, _STEPS), LastState()
        model = fit(
            data.activity,
            callbacks=[WeightCorrelation(data.true_weight), Pictures(), last],
            log_dir=staging,
            verbose=False,
        )
        fitted_at = time.perf_counter()
        correlation = float(weight_correlation(model.recurrent_weight, data.true_weight))
        model.metrics["weight_correlation"] = correlation
        title = "Demo: a simulated chaotic network"
        write_results(model, staging, args, data.activity, last, true_weight=data.true_weight, title=title)
    print(f"Correlation of the fitted with the true weights: {correlation:.3f}")
    print(closing_words(model, args, fitted_at))
