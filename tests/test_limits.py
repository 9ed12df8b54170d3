import errno
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import psutil
import pytest
import torch

import cornn_lightning as cornn
from cornn_lightning import memory
from cornn_lightning.atomic import atomic_path
from cornn_lightning.cli import fitting, main
from cornn_lightning.data.checks import check_memory
from cornn_lightning.errors import OutOfDiskError, TooLargeError

GB = 10**9
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")


@contextmanager
def limited(kind, size):
    import resource

    before = resource.getrlimit(kind := getattr(resource, kind))
    resource.setrlimit(kind, (size, before[1]))
    try:
        with mock.patch.object(sys, "dont_write_bytecode", True):  # Python would leave half a file
            yield
    finally:
        resource.setrlimit(kind, before)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """One with 100 GB free, whose control groups are the files that are given."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)

    def lay_out(own, files):
        for name, content in (files | {"own": own}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return lay_out


def version_2(group, limit, used, cache=0):
    stat = f"anon 1\nfile {used}\nshmem {used - cache}\nactive_file {cache // 4}\ninactive_file {cache * 3 // 4}"
    return {f"{group}memory.max": limit, f"{group}memory.current": used, f"{group}memory.stat": stat}


def version_1(group, limit, used, cache=0):
    stat = f"inactive_file 7\ntotal_cache {used}\ntotal_active_file {cache // 2}\ntotal_inactive_file {cache // 2}"
    files = {"limit_in_bytes": limit, "usage_in_bytes": used, "stat": stat}
    return {f"memory/{group}memory.{name}": content for name, content in files.items()}


@pytest.mark.parametrize(
    ("own", "files", "left"),
    [
        ("0::/", {}, 100),
        ("0::/job", version_2("job/", "max", GB), 100),
        ("0::/job", version_2("job/", 200 * GB, GB), 100),
        ("0::/", version_2("", 8 * GB, 3 * GB), 5),
        ("0::/job", version_2("job/", 8 * GB, 8 * GB, cache=6 * GB), 6),
        ("0::/job", version_2("job/", 8 * GB, 9 * GB), 0),
        ("0::/job/step/task", version_2("job/", 8 * GB, 6 * GB) | version_2("job/step/", 4 * GB, GB), 2),
        ("0::/job/a:b", version_2("job/", 8 * GB, 2 * GB) | version_2("job/a:b/", 4 * GB, GB), 3),
        ("0::/job", {"job/memory.max": 8 * GB, "job/memory.current": GB}, 7),
        ("4:memory:/job\n0::/", version_1("job/", 2**63 - 4096, GB), 100),
        ("5:cpu,cpuacct:/\n4:memory:/slurm/job/step\n0::/", version_1("slurm/job/", 8 * GB, 7 * GB, 2 * GB), 3),
        ("4:memory:/docker/not-mounted", version_1("", 4 * GB, GB), 3),
        ("5:cpu:/other\n4:memory:/job", version_1("other/", GB, 0), 100),
    ],
)
def test_the_tightest_control_group_counts_without_its_page_cache(machine, own, files, left):
    machine(own, files)
    available = memory.available_memory()
    assert available.size == left * GB and ("cgroup" in str(available)) == (left < 100)


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_other_systems_count_the_machine(machine, monkeypatch, platform):
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setitem(sys.modules, "resource", None)
    assert str(memory.available_memory()) == "100.0 GB is available"


def test_reading_joining_and_fitting_heed_the_same_limit(machine):
    np.savetxt("x.csv", activity := np.random.default_rng(0).normal(size=(200, 5)), delimiter=",")
    sessions = [cornn.read(activity + shift, layout="time,neurons", tracked=True) for shift in (0, 1)]
    machine("0::/", version_2("", GB, GB - 100))
    for work in (lambda: cornn.read("x.csv"), lambda: cornn.fit(sessions), lambda: cornn.fit(activity)):
        with pytest.raises(TooLargeError, match=r"needs about .* under this job's limit of 1\.0 GB"):
            work()


@linux
@pytest.mark.parametrize(("kind", "usage", "flag"), [("RLIMIT_AS", "vms", "-v"), ("RLIMIT_DATA", "data", "-d")])
def test_the_guard_agrees_with_the_kernel_on_a_resource_limit(machine, kind, usage, flag):
    with limited(kind, getattr(psutil.Process().memory_info(), usage) + GB):
        left = memory.available_memory().size
        np.empty(int(0.9 * left), np.uint8)
        with pytest.raises(TooLargeError, match=f"Out of memory .*ulimit {flag}"), memory.explaining_memory():
            torch.empty(int(1.1 * left), dtype=torch.uint8)
        check_memory(2500, 0, 4, 6200)
        with pytest.raises(TooLargeError, match=rf"ulimit {flag}\): enough for about [23]\d\d\d\."):
            check_memory(6000, 0, 4, 6200)


@linux
def test_a_file_that_cannot_be_mapped_is_not_called_damaged():
    np.lib.format.open_memmap("x.npy", "w+", np.float32, (10**6, 100))  # a sparse file
    read = cornn.read
    with limited("RLIMIT_AS", psutil.Process().memory_info().vms + GB // 5), pytest.raises(TooLargeError):
        read("x.npy")


def raising(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize(
    ("allocate", "words"),
    [
        (lambda: bytearray(2**60), "Out of memory"),
        (lambda: np.empty(2**60, np.uint8), "Out of memory"),
        (lambda: torch.empty(2**60, dtype=torch.uint8), "Out of memory"),
        (raising(OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))), "Out of memory"),
        (raising(RuntimeError("std::bad_alloc")), "Out of memory"),
        (raising(torch.OutOfMemoryError("CUDA out of memory.\nTried to allocate 2 GiB")), "on the CUDA device"),
        (raising(RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")), "on the CUDA device"),
        (lambda: check_memory(10**7, 0), "GB of memory"),
    ],
)
def test_out_of_memory_ends_the_command_in_one_line(monkeypatch, capsys, allocate, words):
    monkeypatch.setattr(fitting, "read_from_arguments", lambda _: allocate())
    assert main(["fit", "x.npy", "--out", "out"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and "Fit fewer neurons" in line and not os.listdir()


@linux
@pytest.mark.parametrize(
    "error",
    [
        ImportError("libtorch_cpu.so: failed to map segment from shared object"),
        RuntimeError("can't start new thread"),
        SystemError("error return without exception set"),
    ],
)
def test_a_failure_to_start_is_blamed_on_memory_only_under_a_limit(monkeypatch, error):
    with limited("RLIMIT_AS", psutil.Process().memory_info().vms + GB):
        assert memory.is_out_of_memory(error)
    monkeypatch.setattr("resource.getrlimit", lambda _: (-1, -1))
    assert not memory.is_out_of_memory(error)


def test_other_errors_are_not_blamed_on_memory_or_disk():
    with pytest.raises(RuntimeError, match="size"), memory.explaining_memory():
        torch.ones(2) @ torch.ones(3)
    try:
        raise OSError(errno.ENOSPC, "an earlier failure")
    except OSError:
        with pytest.raises(KeyError), atomic_path("file"):
            raise KeyError from None


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_a_disk_that_is_full_only_at_the_flush_is_named(monkeypatch, code):
    Path("file").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: raising(OSError(code, os.strerror(code)))())
    with pytest.raises(OSError, match=f"file: {os.strerror(code)}. Free") as failure, atomic_path("file") as new:
        new.write_text("new")
    assert failure.value.errno == code and os.listdir() == ["file"] and Path("file").read_text() == "old"


@linux
@pytest.mark.parametrize("share", [0.001, 0.3, 0.999])
def test_a_save_that_runs_out_of_room_names_the_file_and_keeps_the_old_one(share):
    model = cornn.CORNN(200)
    model.save("model.ckpt")
    old = Path("model.ckpt").read_bytes()
    with limited("RLIMIT_FSIZE", int(share * len(old))), pytest.raises(OutOfDiskError) as failure:
        model.save("model.ckpt")
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, "model.ckpt")
    assert os.listdir() == ["model.ckpt"] and Path("model.ckpt").read_bytes() == old


@linux
def test_tensorboards_thread_running_out_of_room_ends_the_command_in_one_line(monkeypatch, capsys):
    np.save("x.npy", np.random.default_rng(0).normal(size=(100, 4)).cumsum(0))
    flags = "--layout time,neurons --measurement exact --dynamics rate --validation 0 --quiet"
    monkeypatch.setattr(threading, "excepthook", threading.__excepthook__)
    import cornn_lightning.cli.results  # noqa: F401 (matplotlib may write its cache of fonts)

    with limited("RLIMIT_FSIZE", 500):
        status = main(["fit", "x.npy", "--out", "run", *flags.split()])
    (line,) = capsys.readouterr().err.splitlines()
    assert status == 1 and "run/events.out.tfevents" in line and "ulimit -f" in line and os.listdir() == ["x.npy"]


def test_the_guard_needs_no_torch():
    code = "import sys, cornn_lightning.memory as m; m.available_memory(); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
