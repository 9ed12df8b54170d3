"""How the public surface is described in released.json."""

import argparse
import inspect
from functools import reduce
from importlib import import_module

import numpy as np

import cornn_lightning as cornn
from cornn_lightning.cli import build_parser
from cornn_lightning.datamodules import ChaoticDataModule


def resolve(name):
    module, attributes = name.split(":")
    return reduce(getattr, attributes.split("."), import_module(module))


def arguments(thing):
    """A signature without its annotations, as a list; ``None`` for what has no signature."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    bare = inspect.Signature(
        [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name[0] != "_"]
    )
    return [
        "*" * (parameter.kind == parameter.KEYWORD_ONLY) + str(parameter) for parameter in bare.parameters.values()
    ]


def fitted():
    rates = ChaoticDataModule(10, 400, input_noise=0.3).activity[0].numpy()
    return cornn.fit(rates + np.random.default_rng(0).normal(0, 0.3, rates.shape), verbose=False)


def keys(nested, prefix=""):
    for name, value in nested.items():
        yield prefix + name
        if isinstance(value, dict):
            yield from keys(value, f"{prefix}{name}.")


def flags():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {name: sorted(parser._option_string_actions) for name, parser in commands.choices.items()}
