"""The code in the README, the docs and the examples runs as written."""

import re
import runpy
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore", "error::cornn_lightning.ConvergenceWarning")


def anchors(page):
    """As GitHub names the headings."""
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def example(name, monkeypatch, *flags):
    monkeypatch.setattr(sys, "argv", [name, *flags])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_the_lightning_example(monkeypatch):
    assert example("with_lightning.py", monkeypatch)["scores"]["weight_correlation"] > 0.98


def test_the_pytorch_example(monkeypatch):
    names = example("with_pytorch.py", monkeypatch)
    assert names["optimizer"].converged and names["error"] < 0.03


def test_the_recording_example(monkeypatch, unrendered):
    example("with_a_recording.py", monkeypatch)
    model = cornn.load("model.ckpt")
    assert model.dt == pytest.approx(0.05) and model.metrics["held_out"]["coupling_helps"]
    assert Path("report.html").is_file()


def test_the_closed_loop_example(monkeypatch, capsys):
    updated, first = example("closed_loop.py", monkeypatch, "--trials", "16")["distances"][6:].mean(0)
    assert updated < first and Path("closed_loop.png").is_file()
    assert re.search(r"update +median +[\d.]+ ms", capsys.readouterr().out)


@pytest.mark.parametrize(
    "pages", ["README.md", "docs/lightning.md", "docs/pytorch.md", "docs/recordings.md docs/judging.md"]
)
def test_the_code_on_a_page_runs(pages, unrendered):
    rates = ChaoticDataModule(10, 600, input_noise=0.3).activity[0].numpy()
    np.save("activity.npy", rates + np.random.default_rng(0).normal(0, 0.3, rates.shape))
    text = "".join((ROOT / page).read_text(encoding="utf-8") for page in pages.split())
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec("\n".join(blocks), names := {})
    fitted = names.get("model") or names["layer"]
    weights = [parameter for parameter in fitted.parameters() if parameter.numel()]  # a low rank without inputs
    assert all(parameter.isfinite().all() and parameter.any() for parameter in weights)


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    sections = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
    assert [
        (name, part) for name, part in sections if part not in anchors(page.parent / (name or page.name))
    ] == []


def test_the_tutorial_runs_and_finds_what_it_says():
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", as_version=4)
    outputs = [output for cell in NotebookClient(notebook).execute().cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert "Measurement: gaussian" in printed and "coupling helps: True" in printed
    assert re.search(r"\[Attractor\(kind='manifold', share=1.0, .*'ring', .*is_supported=True\)]", str(outputs))
    assert int(re.search(r"(\d+)% have the true sign", printed)[1]) >= 90
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 5 and Path("report.html").is_file()


def test_the_reference_is_that_of_the_docstrings():
    builder = runpy.run_path(str(ROOT / "docs/build_reference.py"))
    things = {name: thing for _, found in builder["public_names"]() for name, thing in found.items()}
    things |= {
        f"{name}.{own}": member
        for name in list(things)
        for own, member in builder["members"](name, things[name]).items()
    }
    assert [name for name, thing in things.items() if not thing.__doc__] == []
    assert builder["PAGE"].read_text(encoding="utf-8") == builder["page"](), "run `make reference`"
