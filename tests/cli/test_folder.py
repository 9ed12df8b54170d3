import errno
import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cornn_lightning.cli.folder import output_folder
from cornn_lightning.errors import CORNNWarning, InputError

OUT = Path("out")
ALWAYS = ["model.ckpt", "metrics.json", "report.html", "weights.mat"]
posix = pytest.mark.skipif(os.name != "posix", reason="it needs signals or links")


@pytest.fixture(autouse=True)
def _without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


def write(staging, tag, table=True):
    """One figure is the same in every run, and one is this run's alone."""
    (staging / "figures").mkdir()
    (staging / "figures/same.svg").write_text("same")
    for name in (*ALWAYS, *["connections.csv"] * table, f"figures/{tag}.svg", f"events.out.tfevents.{tag}"):
        (staging / name).write_text(tag)


def whole(tag, table=True):
    names = (*ALWAYS, *["connections.csv"] * table, f"figures/cornn-{tag}.svg", f"events.out.tfevents.{tag}.cornn")
    return dict.fromkeys(names, tag) | {"figures/cornn-same.svg": "same"}


def run(tag, overwrite=True, table=True, out=OUT):
    with output_folder(str(out), overwrite) as staging:
        write(staging, tag, table)


def fail(out=OUT):
    with pytest.raises(ZeroDivisionError), output_folder(str(out), False):
        raise ZeroDivisionError


def visible(folder=OUT):
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in files.items() if not name.startswith((".", "cornn-results-"))}


def kept_in(error):
    return Path(re.search(r"kept in (\S+) instead", str(error))[1])


@settings(max_examples=10)
@given(st.lists(st.booleans(), min_size=1, max_size=3), st.sets(st.sampled_from(range(5))))
def test_overwrite_exchanges_whole_sets_and_keeps_the_rest(tmp_path_factory, tables, chosen):
    out = tmp_path_factory.mktemp("out")
    names = [
        "notes.txt",
        "figures/plot.svg",
        "figures/cornn-mine.svg",
        "events.out.tfevents.1.cornn",
        "a/model.ckpt",
    ]
    theirs = {names[index]: "mine" for index in chosen}
    for name in theirs:
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_text("mine")
    for count, table in enumerate(tables):
        run(f"run{count}", table=table, out=out)
        assert visible(out) == whole(f"run{count}", table) | theirs
    assert not list(out.glob(".cornn-*"))


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", [*ALWAYS, "connections.csv", "figures"])
def test_a_users_file_under_a_results_name_is_refused_before_the_fit(name, overwrite):
    OUT.mkdir()
    (OUT / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name}.*another --out") as refusal, output_folder("out", overwrite):
        pytest.fail("the fit began")
    assert "--overwrite" not in str(refusal.value) and os.listdir(OUT) == [name] and visible() == {name: "mine"}


@pytest.mark.parametrize("name", ["connections.csv", "metrics.json", "figures/cornn-old.svg"])
def test_a_result_that_was_changed_is_the_users_even_with_its_size_and_date(name):
    run("old")
    before = (OUT / name).stat()
    (OUT / name).write_text("own")
    os.utime(OUT / name, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match=name):
        run("new", table=False)
    assert visible() == whole("old") | {name: "own"}
    (OUT / name).rename(OUT / "mine")
    run("new")
    assert visible() == whole("new") | {"mine": "own"}


def test_results_stay_ours_in_a_copy_of_the_folder_and_in_the_working_folder(monkeypatch):
    run("old")
    monkeypatch.chdir(shutil.copytree(OUT, "copy", copy_function=shutil.copyfile))
    run("new", out=".")
    assert visible(Path()) == whole("new")


@pytest.mark.parametrize("damage", ["", "[1]", "3", '{"../notes.txt": "0"}'])
def test_a_damaged_inventory_gives_no_right_to_any_file(damage):
    run("old")
    (OUT / ".cornn/results.json").write_text(damage)
    with pytest.raises(InputError, match=r"model\.ckpt"):
        run("new")
    assert visible() == whole("old")


@posix
@pytest.mark.parametrize("leads_somewhere", [False, True])
def test_a_link_in_place_of_a_result_is_the_users(leads_somewhere):
    run("old")
    (OUT / "model.ckpt").rename("archived")
    (OUT / "model.ckpt").symlink_to("../archived" if leads_somewhere else "../gone")
    with pytest.raises(InputError, match=r"model\.ckpt"):
        run("new")
    assert (OUT / "model.ckpt").is_symlink()


@posix
def test_a_link_to_the_folder_is_the_same_folder():
    Path("link").symlink_to("out")
    with output_folder("link", False) as staging:
        write(staging, "first")
        with pytest.raises(InputError, match="Another run is writing in out"):
            run("second")
    assert visible() == whole("first") and Path("link").is_symlink()
    run("third")
    assert visible() == whole("third")


def test_a_read_only_folder_is_refused_before_the_fit(monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    run("old")
    monkeypatch.setattr(os, "mkdir", refuse)  # permissions would not stop root
    with pytest.raises(InputError, match="Cannot write in out: Read-only"), output_folder("out", True):
        pytest.fail("the fit began")
    assert visible() == whole("old")


def test_a_file_that_appears_during_the_fit_is_kept_and_so_are_the_results():
    run("old")
    with pytest.raises(OSError, match=r"weights\.mat") as failure, output_folder("out", True) as staging:
        write(staging, "new")
        (OUT / "weights.mat").write_text("mine")
    assert visible() == whole("old") | {"weights.mat": "mine"} and visible(kept_in(failure.value)) == whole("new")


def lock(monkeypatch, path):
    """As Windows does with a file that is open."""
    replace = os.replace

    def refusing(source, target):
        if path in (Path(source), Path(target)):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)


@pytest.mark.parametrize("name", sorted({*whole("old"), *whole("new"), ".cornn/results.json"}))
def test_a_locked_file_leaves_both_sets_whole(monkeypatch, name):
    run("old")
    with monkeypatch.context() as patch, pytest.raises(OSError, match=f"{Path(name).name}: Access is") as failure:
        lock(patch, OUT / name)
        run("new")
    assert visible() == whole("old")
    run("later")
    assert visible() == whole("later") and visible(kept_in(failure.value)) == whole("new")


def states_on_disk(monkeypatch, folder, action):
    """Copies of the folder before and after each move: all that a run killed at that moment leaves."""
    copies, replace = [], os.replace

    def copying(source, target):
        if not copies:
            copies.append(shutil.copytree(folder, Path(f"{folder}-0")))
        replace(source, target)
        copies.append(shutil.copytree(folder, Path(f"{folder}-{len(copies)}")))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        action()
    return copies


@pytest.mark.parametrize("earlier", [{}, whole("old")], ids=["first run", "overwrite"])
def test_a_run_killed_at_any_move_mixes_nothing_and_blocks_nothing(monkeypatch, earlier):
    if earlier:
        run("old")
    new, outcomes = whole("new", table=False), []
    *states, ended = states_on_disk(monkeypatch, OUT, lambda: run("new", table=False))
    middle = shutil.copytree(states[-3], Path("middle"))
    states += states_on_disk(monkeypatch, middle, lambda: fail(middle))[:-1]  # the next run is killed too
    assert visible(ended) == new and len(states) > len(new)
    for state in states:
        assert visible(state).items() <= earlier.items() or visible(state).items() <= new.items()
        with pytest.raises(ZeroDivisionError), output_folder(str(state), bool(earlier)):
            raise ZeroDivisionError
        outcomes.append(visible(state))
        run("next", out=state)
        assert visible(state) == whole("next") and not list(state.glob(".cornn-*"))
    assert [outcome for outcome, _ in itertools.groupby(outcomes)] == [earlier, new]


def test_a_killed_runs_results_are_kept_if_they_cannot_be_moved_in(monkeypatch):
    run("old")
    state = states_on_disk(monkeypatch, OUT, lambda: run("new"))[-3]
    (state / "model.ckpt").unlink()
    (state / "model.ckpt").write_text("mine")
    with pytest.warns(CORNNWarning, match="was killed") as caught, pytest.raises(InputError, match=r"model\.ckpt"):
        run("next", out=state)
    assert visible(state) == whole("old") | {"model.ckpt": "mine"}
    assert visible(kept_in(caught[0].message))["weights.mat"] == "new"


HOLDER = """
import signal, sys
from cornn_lightning.cli.folder import output_folder
signal.signal(signal.SIGHUP, getattr(signal, sys.argv[1]))
with output_folder("out", False) as staging:
    (staging / "model.ckpt").write_text("holder")
    print(flush=True)
    sys.stdin.read()
"""


@posix
@pytest.mark.parametrize(
    ("stop", "hangup"), [("SIGKILL", "SIG_DFL"), ("SIGHUP", "SIG_DFL"), ("SIGHUP", "SIG_IGN")]
)
def test_a_live_run_holds_the_folder_and_a_dead_one_does_not(stop, hangup):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", HOLDER, hangup], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="Another run"):
            run("second")
        holder.send_signal(getattr(signal, stop))
        if hangup == "SIG_DFL":
            holder.wait(60)
        holder.communicate()
    if hangup == "SIG_IGN":  # as under nohup
        assert holder.returncode == 0 and visible() == {"model.ckpt": "holder"}
    else:
        assert OUT.exists() == (stop == "SIGKILL")
        run("next", overwrite=False)
        assert visible() == whole("next") and not list(OUT.glob(".cornn-*"))


@pytest.fixture
def without_inventory():
    """A folder as the first release left it, a day ago."""
    began = int(time.time()) - 86400
    names = [f"events.out.tfevents.{began}.host.1.0.cornn", "connections.csv", "model.ckpt", "metrics.json"]
    (OUT / "figures").mkdir(parents=True)
    for step, name in enumerate([*names, "weights.mat", "figures/cornn-weights.svg", "report.html"]):
        (OUT / name).write_text(json.dumps({"seconds": 20}))
        os.utime(OUT / name, (began + 10 + step,) * 2)


def test_a_folder_without_an_inventory_is_known_by_its_dates(without_inventory, monkeypatch):
    states = states_on_disk(monkeypatch, OUT, lambda: run("new"))
    assert visible() == whole("new")
    half_emptied = next(state for state in states if not (state / "metrics.json").exists())
    fail(half_emptied)
    assert visible(half_emptied) == whole("new")


@pytest.mark.parametrize("age", [0, 10**6])
@pytest.mark.parametrize("name", ["connections.csv", "report.html", "metrics.json"])
def test_a_file_of_another_date_in_it_is_the_users(without_inventory, name, age):
    os.utime(OUT / name, (time.time() - age,) * 2)
    with pytest.raises(InputError, match=name):
        run("new")


def test_the_dates_of_a_copy_prove_nothing(without_inventory):
    now = time.time()
    for path in OUT.rglob("*"):
        os.utime(path, (now, now))
    with pytest.raises(InputError, match=r"model\.ckpt.*figures/cornn-\*\.svg"):
        run("new")
