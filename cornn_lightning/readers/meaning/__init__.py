"""The interpreter: it gives arrays and columns their roles, by their contents as well as their names."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Offer, Spikes, Traces
from cornn_lightning.readers.meaning.arrays import list_entries, read_tree
from cornn_lightning.readers.meaning.descriptions import describe
from cornn_lightning.readers.meaning.entries import flatten
from cornn_lightning.readers.meaning.joining import side_by_side
from cornn_lightning.readers.meaning.tables import read_table
from cornn_lightning.readers.names import choose, fitting, last_part, matching, template
from cornn_lightning.readers.request import Request, as_names, listing, option

Parts = dict[str, Traces | Spikes]
_FEWEST_SERIES = 5


def interpret(contents: Contents, request: Request) -> Traces | Spikes:
    """Return the source's activity, with what it says of each neuron."""
    if any(os.path.isfile(re.sub(r":[^:\\/]*$", "", os.path.expanduser(name))) for name in as_names(request.unit)):
        with _without(request, "unit"):  # a file of ids names no column here
            return interpret(contents, request)
    if contents.probes:
        parts = _from_probes(contents.probes, request)
    elif contents.parts:
        parts, contents.extras = contents.parts, list_entries(flatten(contents.tree), request)
    elif contents.offers:
        parts = _from_offers(contents.offers, request)
    elif contents.tables:
        parts = _from_tables(contents, request)
    else:
        parts = {key: read_tree(contents, key, request) for key in request.keys or [""]}
    for part in parts.values():
        describe(part, request)
        part.extras = {**{name: partial(np.asarray, column) for name, column in part.about.items()}, **part.extras}
    population = side_by_side(list(parts), list(parts.values()), request)
    population.extras = {**contents.extras, **population.extras}
    population.trials = population.trials or contents.trials
    population.invalid = contents.invalid
    return population


@contextmanager
def _without(request: Request, name: str) -> Iterator[None]:
    given = getattr(request, name)
    setattr(request, name, None)
    yield
    setattr(request, name, given)


def _from_probes(probes: dict[str, Callable[[], Contents]], request: Request) -> Parts:
    names = []
    for key in request.keys or ["*"]:
        found = fitting(key, probes) or [name for name in probes if key.endswith(name)]  # as does its folder
        names += found or [choose(key, list(probes), f"{option('key')} is {key!r}")]
    if len(names) > 1:
        request.note(f"{listing(names)} were read side by side, on one clock. Choose with {option('key')}.")
    with _without(request, "key"):  # it has been applied, and means nothing within a probe
        return {name: interpret(probes[name](), request) for name in names}


def _from_tables(contents: Contents, request: Request) -> Parts:
    """A key names a sheet or a table if it can, and else columns."""
    tables = list(contents.tables)
    columns = [key for key in request.keys if not matching(key, tables)]
    names = [choose(key, tables, f"{option('key')} is {key!r}") for key in request.keys if key not in columns]
    free = [name for name in tables if name not in request.claimed] or tables
    if not names and len(free) > 1:
        raise InputError(f"Several tables hold numbers: {listing(free, 30)}. Choose with {option('key')}.")
    request.use(*(names or free))
    return {name: read_table(contents.tables[name](), request, columns) for name in names or free}


def _from_offers(offers: dict[str, Offer], request: Request) -> Parts:
    parts: Parts = {}
    for key in request.keys or [_plain_choice(offers, request)]:
        if paths := [] if matching(key, list(offers)) else fitting(key, offers):
            parts[key] = _gathered({path: offers[path] for path in paths}, request)
        else:
            paths = _named(key, offers, request)
            parts |= {key if len(paths) == 1 else last_part(path): offers[path].load() for path in paths}
        request.use(*paths)
    return parts


def _plain_choice(offers: dict[str, Offer], request: Request) -> str:
    neural = [path for path, offer in offers.items() if offer.is_neural]
    likely = [path for path in neural if not re.search("neuropil|background", path, re.IGNORECASE)] or neural
    if len(likely) == 1:
        request.note(f"Read {request.found[likely[0]]}.")
        return likely[0]
    if likely:
        likely.sort(key=lambda path: not re.search("dfoverf|dff", path, re.IGNORECASE))
        raise InputError(
            f"Several series could be the activity: {listing((request.found[path] for path in likely), 30)}. "
            f"Choose with {option('key')}, for instance {option('key', likely[0])}; the end of a path is enough, "
            f"and several keys are read side by side."
        )
    alike = Counter((template(path), offer.shape) for path, offer in offers.items() if len(offer.shape) == 1)
    if len(groups := [pattern for (pattern, _), count in alike.items() if count >= _FEWEST_SERIES]) == 1:
        request.assume(
            f"There are no ROI traces and no sorted units, so each of {groups[0]} was taken as a neuron."
        )
        return groups[0]
    shown = listing(request.found[path] for path in offers)
    others = f" To read one of {shown}, name it as {option('key')}, which also takes a pattern." if offers else ""
    raise InputError(f"There are no ROI traces and no sorted units in this NWB file.{others}")


def _named(key: str, offers: dict[str, Offer], request: Request) -> list[str]:
    """A key may also name a container, such as ``DfOverF``, of one series or of one per plane."""
    neural = [path for path, offer in offers.items() if offer.is_neural]
    inside = [path for path in neural if matching(key, [path.rpartition("/")[0]])]
    are_planes = all(re.search(r"/plane_?\d+$", path, re.IGNORECASE) for path in inside)
    if inside and (len(inside) == 1 or are_planes) and not matching(key, list(offers)):
        return fitting("*", inside)
    likely = [request.found[path] for path in neural or offers]
    return [choose(key, list(offers), f"{option('key')} is {key!r}", likely)]


def _gathered(offers: dict[str, Offer], request: Request) -> Traces | Spikes:
    """Join the series that a pattern names. Where each is one neuron, its name is that neuron's and no region."""
    parts, names = [offer.load() for offer in offers.values()], [last_part(path) for path in offers]
    names = names if len(set(names)) == len(names) else list(offers)
    for part in parts:
        describe(part, request)
    joined = replace(side_by_side(names, parts, request), about={})
    return replace(joined, ids=list(names), regions=None) if len(joined.ids) == len(names) else joined
