import base64
import copy
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import torch

import cornn_lightning as cornn
from cornn_lightning.optim import L1
from cornn_lightning.report import plot_overview, plot_traces, write_report
from cornn_lightning.report.recipe import python_recipe
from cornn_lightning.report.wording import judge


class Page(HTMLParser):
    """A report's tags, its text, and the text within its pictures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.ids, self.links = set(), "", set(), []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())
        pictures = [base64.b64decode(link.partition(",")[2]) for link in self.links if "svg" in link[:20]]
        self.picture_text = {text for svg in pictures if svg for text in ElementTree.fromstring(svg).itertext()}

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.ids.add(dict(attributes).get("id"))
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def page(fitted, tmp_path_factory):
    # A user's own matplotlib settings neither reach the page nor get lost.
    with matplotlib.rc_context({"text.usetex": True}):
        path = write_report(fitted, tmp_path_factory.mktemp("report") / "report.html", title="</title><i>")
        assert matplotlib.rcParams["text.usetex"]
    return Page(path)


def test_the_page_is_whole_and_opens_with_the_verdict(page, fitted):
    assert {"traces", "horizons", "weights", "eigenvalues", "time_constants", "convergence", "recipe"} <= page.ids
    assert all(link.startswith("data:") for link in page.links)
    scores = fitted.metrics["held_out"]["r2"]
    opening = page.text.partition("Forecasts")[0]
    for answer in judge(fitted.metrics["held_out"], fitted.metrics).answers:
        assert f"{answer.question} {answer.word.capitalize()} {answer.number}".strip() in opening
    assert (
        "Set aside, with zero weights: 2 neurons (<b>dead</b>" in opening and f"{scores['model']:.3f}" in page.text
    )
    assert "functional connections, not synapses" in page.text and "can be spurious" in page.text


def test_names_stay_text(page):
    assert not page.tags & {"script", "b", "i"}
    for text in ("3<b>dead</b>constant", "4{{ 7 * 7 }}empty", "<img src=x>", "</title><i>"):
        assert text in page.text
    assert {"<script>x</script>", r"$\frac{a}$ & b"} <= page.picture_text
    assert any("神経" in text for text in page.picture_text)


@pytest.mark.filterwarnings("error")
def test_a_model_without_metrics_gets_no_verdict():
    page = Page(write_report(cornn.CORNN(1, alpha=0.25), "deep/report.html"))
    assert "not scored on held-out data" in page.text and "alpha=0.25" in page.text
    assert "weights" in page.ids and not {"traces", "convergence"} & page.ids


def test_a_model_without_its_recording_keeps_its_scores(fitted, unrendered):
    fitted.save("model.ckpt")
    page = Page(write_report(model := cornn.load("model.ckpt"), "report.html"))
    assert {"horizons", "scores"} <= page.ids and "traces" not in page.ids
    assert len(plot_overview(model).axes) == len(plot_overview(fitted).axes) - 1
    with pytest.raises(cornn.InputError, match="saved without its recording"):
        plot_traces(model)


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_traces_of_training_data_are_not_passed_off_as_held_out(recording, unrendered):
    model = cornn.fit(recording, dynamics="rate", validation=0, max_iter=0, verbose=False)
    page = Page(write_report(model, "report.html", activity=recording))
    assert "traces" in page.ids and "horizons" not in page.ids
    assert "a close match proves little" in page.text and "had not converged" in page.text


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_the_recipe_repeats_the_fit(recording):
    np.save("it's.npy", recording.activity.T)
    read = cornn.read("it's.npy", layout="neurons,time", dt=0.2, trials=[(0, 250), (300, 601)])
    model = cornn.fit(read, dynamics="current", validation=0, max_iter=3, constraints=L1(1e-3), verbose=False)
    repeated = {}
    exec(python_recipe(model), repeated)
    assert repeated["model"].dt == 0.2
    assert torch.equal(repeated["model"].recurrent_weight, model.recurrent_weight)


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_the_evidence_and_the_analyses_are_shown_and_written_as_files(fitted, recording, tmp_path):
    model = copy.deepcopy(fitted)
    model.regions = ["<b>front", "back"] * 6
    cornn.reliability(model, recording)
    table = model.connections(recording)
    page = Page(
        write_report(model, "report.html", activity=recording, connections=table, figures=tmp_path / "figures")
    )
    pictures = {"null", "r2_by_neuron", "free_run", "flow", "trajectories", "generated", "currents"}
    assert pictures | {"controls", "connections"} <= page.ids and "b" not in page.tags
    assert pictures <= {path.stem for path in (tmp_path / "figures").glob("*.svg")}
    assert f"{model.metrics['reliability']:.3f}" in page.text and "<b>front → back" in page.picture_text


def test_traces_show_neurons_that_fire_over_many_short_trials_and_no_negative_zero(capsys):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.where(np.arange(30) % 3, 0.0005, 2), (200, 10, 30))
    with pytest.warns(cornn.CORNNWarning):
        traces = cornn.fit(counts, max_iter=2).held_out_traces
    recorded = np.array(traces["recorded"], dtype=float)
    assert recorded.shape[1] > 50 and (np.nanmax(recorded, axis=1) > 0).all()
    assert "-0.000" not in capsys.readouterr().out
