"""Writes reference.md from the docstrings. Run it with `make reference`."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

PAGE = Path(__file__).with_name("reference.md")
PACKAGES = ("", ".optim", ".callbacks", ".datamodules", ".evaluation", ".analysis", ".report")
# What a user of the module calls. Its other methods are for Lightning and the solvers.
MODEL_MEMBERS = """recurrent_weight effective_weight input_weight bias alpha time_constants converged forward
rank recorded_together forecast state rollout simulate smooth infer reproduce fit_noise
partial_fit to_torch save load load_from_checkpoint"""
OPTIMIZER_MEMBERS = "initialize accumulate loss step converged l2 noise prepare update state_dict"


def public_names():
    """Each package with its public things, which are listed where they first appear."""
    seen = []
    for package in (import_module(f"cornn_lightning{name}") for name in PACKAGES):
        things = {name: getattr(package, name) for name in sorted(package.__all__, key=str.lower)}
        yield package, {name: thing for name, thing in things.items() if thing not in seen}
        seen += things.values()


def members(name, thing):
    if not inspect.isclass(thing):
        return {}
    if chosen := {"CORNN": MODEL_MEMBERS, "HAPE": OPTIMIZER_MEMBERS}.get(name):
        return {member: getattr(thing, member) for member in chosen.split()}
    if name == "AnalyzableModel":  # its methods are the functions of its package
        return {}
    own = {member: value for member, value in vars(thing).items() if member[0] != "_"}
    kinds = (property, cached_property, type(members))
    return {member: value for member, value in own.items() if isinstance(value, kinds) and value.__doc__}


def signature(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return ""
    shown = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(shown))


def as_markdown(docstring):
    text = re.sub(r":(?:class|func|meth|attr|mod):", "", inspect.cleandoc(docstring or "")).replace("``", "`")
    blocks = []
    for block in text.split("\n\n"):
        title, _, body = block.partition(":\n")
        if ">>>" in block:
            blocks.append(f"```pycon\n{inspect.cleandoc(block[block.index('>>>') :])}\n```")
        elif title in ("Args", "Attributes", "Raises"):
            items = (item.partition(": ") for item in re.split(r"\n {4}(?=\S)", "\n" + body)[1:])
            blocks.append(
                f"{title}:\n\n" + "\n".join(f"- `{name}`: {' '.join(rest.split())}" for name, _, rest in items)
            )
        else:
            blocks.append(" ".join(block.split()) if title == "Returns" else block)
    return "\n\n".join(blocks)


def entry(level, name, thing):
    call = f"```python\n{name}{signature(thing)}\n```\n\n" if signature(thing) else ""
    return f"{'#' * level} {name}\n\n{call}{as_markdown(thing.__doc__)}"


def page():
    parts = ["# Reference", "`make reference` writes this page from the docstrings."]
    for package, things in public_names():
        parts.append(f"## {package.__name__}")
        for name, thing in things.items():
            parts.append(entry(3, name, thing))
            parts += [entry(4, f"{name}.{member}", value) for member, value in members(name, thing).items()]
    return "\n\n".join(part.rstrip() for part in parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
