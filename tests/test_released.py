"""A program that follows the manual of a release keeps working. released.json pins what the manual shows."""

import json
from operator import attrgetter
from pathlib import Path

import pytest
import released

PINNED = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))


def test_every_name_takes_its_arguments_with_their_defaults():
    broken = []
    for name, before in PINNED["names"].items():
        now = released.arguments(released.resolve(name))
        if before is None:
            continue
        positional = [argument for argument in before if argument[0] != "*"]
        required = [argument for argument in now if argument not in before and "=" not in argument]
        if now[: len(positional)] != positional or not set(before) <= set(now) or required:
            broken.append((name, before, now))
    assert broken == []


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_a_fitted_model_has_its_attributes_and_metrics():
    model = released.fitted()
    assert len(attrgetter(*PINNED["attributes"])(model)) == len(PINNED["attributes"])
    assert set(PINNED["metrics"]) - set(released.keys(model.metrics)) == set()


def test_the_command_takes_its_flags():
    now = released.flags()
    assert [
        (name, flag) for name, flags in PINNED["flags"].items() for flag in flags if flag not in now[name]
    ] == []
