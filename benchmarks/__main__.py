"""Run the benchmarks, each in a process of its own, and write their figures to results/benchmarks/."""

import argparse
import json
import platform
from importlib import import_module
from pathlib import Path

import torch

from benchmarks.measure import isolated
from cornn_lightning.atomic import atomic_path

NAMES = (
    "speed",
    "largest",
    "gpu",
    "wide",
    "joint_size",
    "streaming",
    "online",
    "closed_loop",
    "sessions",
    "stimulation",
    "accuracy",
    "units",
    "noisy",
    "population",
    "dynamics",
    "troubles",
    "wiring",
    "evidence",
    "recordings",
    "recording_times",
    "stability",
    "reading",
    "checking",
    "analysis",
)


def show(figures, indent="  "):
    for name, value in figures.items():
        if isinstance(value, dict):
            print(f"{indent}{name}")
            show(value, indent + "  ")
        else:
            print(f"{indent}{name}: {value:.4g}" if isinstance(value, float) else f"{indent}{name}: {value}")


def find(name):
    """A benchmark's ``run``, or for NAME.PART the function of that name among its ``PARTS``."""
    benchmark, _, part = name.partition(".")
    if benchmark not in NAMES:
        raise LookupError(f"no benchmark is called {benchmark}")
    module = import_module(f"benchmarks.{benchmark}")
    parts = {function.__name__: function for function in getattr(module, "PARTS", ())}
    if part and part not in parts:
        raise LookupError(f"{benchmark} has no part called {part}; it has {', '.join(parts) or 'none'}")
    return parts[part] if part else module.run


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME[.PART]", help=f"any of {', '.join(NAMES)}; by default all"
    )
    names = parser.parse_args().names or NAMES
    try:
        chosen = {name: find(name) for name in names}
    except LookupError as error:
        parser.error(str(error))
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name, run in chosen.items():
        print(name, flush=True)
        figures = isolated(run)
        show(figures)
        with atomic_path(Path("results", "benchmarks", f"{name}.json")) as path:
            path.write_text(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
