"""``cornn demo``."""

import argparse
import time
from typing import TYPE_CHECKING, Any

from cornn_lightning.cli.folder import add_folder_arguments, output_folder

if TYPE_CHECKING:
    from cornn_lightning.datamodules import ChaoticDataModule

_NEURONS, _STEPS = 200, 6000


def add_demo_parser(subparsers: Any) -> None:
    summary = "simulate a noisy recording of a network, fit it, and compare with the true weights"
    parser = subparsers.add_parser("demo", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("--clean", action="store_true", help="record the rates themselves, as the paper does")
    add_folder_arguments(parser, default="cornn-demo")
    parser.set_defaults(run=_demo)


def simulated(is_clean: bool = False) -> "ChaoticDataModule":
    """The demo's network, behind measurement noise, a motion artefact, and units of each neuron's own."""
    from cornn_lightning.datamodules import ChaoticDataModule

    if is_clean:
        return ChaoticDataModule(_NEURONS, _STEPS)
    return ChaoticDataModule(
        _NEURONS, _STEPS, input_noise=0.1, measurement="gaussian", random_units=True, artefacts=1
    )


def _demo(args: argparse.Namespace) -> None:
    with output_folder(args.out, args.overwrite) as staging:
        seen = "without measurement noise" if args.clean else "behind measurement noise and a motion artefact"
        print(f"Simulating {_NEURONS} chaotic neurons {seen}, and fitting the traces alone.", flush=True)

        from cornn_lightning.callbacks import Pictures, WeightCorrelation
        from cornn_lightning.cli.results import LastState, closing_words, write_results
        from cornn_lightning.evaluation.metrics import weight_correlation
        from cornn_lightning.fitting import fit

        data, last = simulated(args.clean), LastState()
        model = fit(
            data.activity,
            callbacks=[WeightCorrelation(data.true_weight), Pictures(), last],
            log_dir=staging,
            verbose=False,
        )
        fitted_at = time.perf_counter()
        correlation = float(weight_correlation(model.recurrent_weight, data.true_weight))
        model.metrics["weight_correlation"] = correlation
        title = f"Demo: a simulated network {seen}"
        write_results(model, staging, args, data.activity, last, true_weight=data.true_weight, title=title)
    print(f"Correlation of the fitted with the true weights: {correlation:.3f}")
    print(closing_words(model, args, fitted_at))
