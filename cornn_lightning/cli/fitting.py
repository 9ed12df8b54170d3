"""``cornn fit``."""

import argparse
import inspect
import io
import time
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path
from typing import Any

from cornn_lightning.cli.folder import add_folder_arguments, output_folder
from cornn_lightning.cli.reading import add_read_arguments, number, read_from_arguments
from cornn_lightning.errors import InputError


def add_fit_parser(subparsers: Any) -> None:
    summary = "fit a recording, and write the model and a report"
    parser = subparsers.add_parser(
        "fit",
        help=summary,
        description=summary.capitalize() + ".",
        usage="%(prog)s FILE [FILE ...] --out DIR [options]",
    )
    add_folder_arguments(parser)
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add_read_arguments(parser)
    parser.add_argument(
        "more", nargs="*", metavar="FILE", help="further sessions, whose neurons are matched by id"
    )
    alpha = number(float, "dt / tau, in (0, 1]", lambda value: 0 < value <= 1, auto=True)
    share = number(float, "a share in [0, 1)", lambda value: 0 <= value < 1)
    penalty, l2 = (number(float, "0 or more", lambda value: value >= 0, auto) for auto in (False, True))
    count = number(int, "a whole number, 0 or more", lambda value: value >= 0)
    positive = number(int, "a whole number, 1 or more", lambda value: value >= 1)

    add = parser.add_argument_group("model", "what is not given is chosen on held-out data").add_argument
    count_of_rank = number(int, "a whole number, 1 or more, or full", lambda value: value >= 1, auto=True)
    rank_help = "a low rank describes the population's dynamics; only full can say which neuron drives which"
    add(
        "--rank",
        type=lambda text: text if text == "full" else count_of_rank(text),
        metavar="auto|full|COUNT",
        help=rank_help,
    )
    add("--alpha", type=alpha, help="frame interval / time constant, in (0, 1], for all neurons")
    add("--l2", type=l2, help="the ridge penalty, per frame")
    add("--loss", metavar="NAME", help="adaptive, weighted (the paper's), huber, logistic or l2")
    add("--dynamics", metavar="NAME", help="what leaks: rate or current")
    add("--measurement", metavar="NAME", help="exact, gaussian, calcium, poisson (spike counts) or filtered")
    decay = number(float, "above 0", lambda value: value > 0, auto=True)
    decay_help = "of a calcium indicator: seconds if the frame rate is known, else frames; or auto"
    add("--indicator-decay", type=decay, metavar="TIME", help=decay_help)
    add("--drift", action=argparse.BooleanOptionalAction, help="each neuron's slow baseline, and bleaching")
    signals = number(int, "a whole number, 0 or more", lambda value: value >= 0, auto=True)
    add("--artefacts", type=signals, metavar="N", help="signals added to many traces, such as motion or neuropil")
    add("--hidden-inputs", type=signals, metavar="N", help="unrecorded signals that drive the neurons")
    add("--gating", action=argparse.BooleanOptionalAction, help="inputs scale the connections, as a velocity does")
    add("--light-artefact", action="store_true", help="take the frames during any stimulation as missing")
    add("--reproduce", action="store_true", help="refine the network until it runs free through whole trials")
    add("--no-normalize", dest="normalize", action="store_false", help="take the activity as rates in [-1, 1]")

    add = parser.add_argument_group("fitting").add_argument
    add("--validation", type=share, metavar="SHARE", help="held out to choose and to score (default: 0.2)")
    add("--horizon", type=positive, metavar="FRAMES", help="how far ahead forecasts are scored (default: 10)")
    add("--max-iter", type=count, metavar="N", help="the most iterations of the final fit (default: 300)")
    add(
        "--no-screen", dest="screen", action="store_const", const=False, help="fit the data unchecked, as they are"
    )
    where = "(default: auto, which takes a CUDA GPU for a large recording)"
    add("--accelerator", choices=("auto", "cpu", "gpu"), help=f"where to fit {where}")
    add("--seed", type=count, metavar="N", help="for whatever is random (default: 0)")

    add = parser.add_argument_group("results").add_argument
    add("--refit-halves", action="store_true", help="fit two halves anew to see if the weights repeat; it is slow")
    rows_help = "the most rows of connections.csv (default: all, or 100,000 if there are over a million)"
    add("--connections", type=positive, metavar="N", help=rows_help)
    add("--with-recording", action="store_true", help="keep the recording's samples in model.ckpt")

    add = parser.add_argument_group("constraints on the weights", "FILE may be FILE:VARIABLE").add_argument
    add("--l1", type=penalty, metavar="STRENGTH", help="a penalty for sparse weights")
    add("--nuclear", type=penalty, metavar="STRENGTH", help="a penalty for low rank")
    add("--signs", metavar="FILE", help="Dale's law: for each neuron 1, -1, or 0 if unknown")
    add("--mask", metavar="FILE", help="1 in row i, column j allows a connection from neuron j onto i")
    parser.set_defaults(run=_fit)


def _fit(args: argparse.Namespace) -> None:
    from cornn_lightning.readers.request import COMPARISON

    named = [
        args.file,
        *args.more,
        args.stimulation,
        args.align,
        *(args.conditions or ()),
        *(args.trial_times or ()),
        *(COMPARISON.split(rule)[0] for rule in args.select or ()),
        *(args.behaviour or ()),
        args.signs,
        args.mask,
        *(args.inputs or ()),
        *(args.trials or ()),
        *(args.regions or ()),
    ]
    sources = [path for name in named if name for path in (name, name.rpartition(":")[0])]
    with output_folder(args.out, args.overwrite, sources) as staging:
        if not args.quiet:
            print(f"Reading {', '.join([args.file, *args.more])}", flush=True)
        recording = _read_sessions(args) if args.more else read_from_arguments(args)
        if not args.quiet:
            print(f"Fitting {recording.n_neurons} neurons to {recording.n_frames} frames", flush=True)

        from cornn_lightning.callbacks import Pictures
        from cornn_lightning.cli.results import LastState, closing_words, write_results
        from cornn_lightning.fitting import fit

        # A flag that is left out is not passed on, so that fit's own default applies. Some are the reader's.
        names = set(inspect.getfullargspec(inspect.unwrap(fit)).kwonlyargs)
        names -= {"dt", "stimulation", "conditions", "behaviour"}
        names |= {"accelerator"}
        options = {name: value for name, value in vars(args).items() if name in names and value is not None}
        options["constraints"] = _constraints(args, recording.n_neurons)
        options = _with_rank_placed(options, recording.n_neurons)
        if isinstance(args.rank, int) and options["rank"] == "full" and not args.quiet:
            print(
                f"The low-rank model cannot take --rank {args.rank} with these flags and neurons, so it is a "
                "constraint on the full model's weights",
                flush=True,
            )
        pictures = Pictures() if args.horizon is None else Pictures(args.horizon)
        with redirect_stdout(io.StringIO()):  # the summary is printed once, when it is whole
            model = fit(
                recording,
                **options,
                callbacks=[pictures, last := LastState()],
                log_dir=staging,
                verbose=not args.quiet,
            )
        fitted_at = time.perf_counter()
        write_results(model, staging, args, recording, last)
    if not args.quiet:
        print(closing_words(model, args, fitted_at))


def _read_sessions(args: argparse.Namespace) -> Any:
    from cornn_lightning.sources.sessions import join, matching_in_words

    if args.stimulation and Path(args.stimulation).is_file():
        raise InputError(
            "One file of --stimulation cannot serve several sessions. Give a name that each FILE holds, or in "
            "Python a list, as fit(files, stimulation=tables)."
        )
    recording = join([read_from_arguments(args, source=path) for path in (args.file, *args.more)])
    if not args.quiet:
        print(matching_in_words(recording), flush=True)
    return recording


def _with_rank_placed(options: dict[str, Any], n_neurons: int) -> dict[str, Any]:
    """A count that the low-rank network cannot take, with these flags, is a constraint on the full matrix."""
    from cornn_lightning.fitting import fit
    from cornn_lightning.fitting.job import Job
    from cornn_lightning.model.low_rank import MOST_RANK
    from cornn_lightning.optim import Rank

    given = (inspect.unwrap(fit).__kwdefaults__ or {}) | options
    job = Job(**{field.name: given[field.name] for field in fields(Job) if field.name in given})
    if isinstance(job.rank, str) or (job.may_have_low_rank and job.rank <= min(n_neurons, MOST_RANK)):
        return options
    return options | {"rank": "full", "constraints": [*options["constraints"], Rank(job.rank)]}


def _constraints(args: argparse.Namespace, n_neurons: int) -> list[Any]:
    from cornn_lightning.data.recording import as_floats
    from cornn_lightning.optim import L1, Dale, Mask, NuclearNorm
    from cornn_lightning.readers.assembly.companions import look_up
    from cornn_lightning.readers.contents import Population
    from cornn_lightning.readers.request import Request

    numbers: dict[Any, Any] = {L1: args.l1, NuclearNorm: args.nuclear}
    constraints = [kind(value) for kind, value in numbers.items() if value]
    for flag, kind, name in (("signs", Dale, args.signs), ("mask", Mask, args.mask)):
        if name is None:
            continue
        values = as_floats(f"--{flag}", look_up(name, flag, Population(ids=[]), Request()))
        try:
            constraints.append(kind(values.squeeze().copy()))
            constraints[-1].check((n_neurons, n_neurons))
        except InputError as error:
            raise InputError(f"--{flag} {name}: {error}") from error
    return constraints
