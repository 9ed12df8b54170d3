"""How much memory this process may still take, and what to say when an allocation fails."""

import errno
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, NamedTuple

import psutil

from cornn_lightning.errors import CORNNError, TooLargeError

if TYPE_CHECKING:
    import torch

_OWN_GROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each controller: the files of its limit and its usage, and the parts of the usage that the kernel reclaims.
_CONTROLLERS = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),  # version 2
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}
_UNLIMITED = 2**62
_ON_THE_CPU = "To fit on the CPU, give accelerator='cpu'."
# torch's CPU allocator and the system's loader have no type of error for it.
_FAILED_ALLOCATION = re.compile(
    r"can(no|')t allocate memory|not enough memory|out of memory|bad.alloc|ALLOC_FAILED", re.IGNORECASE
)
# How libraries, threads and the interpreter run out of address space. Without a limit these have other causes.
_FAILED_MAPPING = re.compile(
    r"failed to map segment|cannot map zero-fill|can't start new thread|"
    r"without (exception set|setting an exception)"
)


class Available(NamedTuple):
    """Bytes of memory; the job's limit that leaves no more, if one does; and the accelerator that has them."""

    size: int
    limit: str = ""
    device: str = ""

    def __str__(self) -> str:
        place = f" on {self.device}" if self.device else f" under {self.limit}" if self.limit else ""
        return f"{self.size / 1e9:,.1f} GB is available{place}"

    @property
    def way_out(self) -> str:
        """The end of a message, if it is an accelerator that lacks the memory."""
        return f" {_ON_THE_CPU}" if self.device else ""


def available_memory(device: "torch.device | None" = None) -> Available:
    """What an accelerator has free; else the least that the machine, resource limits and control groups leave."""
    if device is not None and device.type != "cpu":
        import torch  # the readers do without it

        backend = getattr(torch, device.type, None)
        if backend is not None and hasattr(backend, "mem_get_info"):
            cached = backend.memory_reserved(device) - backend.memory_allocated(device)
            return Available(backend.mem_get_info(device)[0] + cached, device=str(device))
    least = min([Available(psutil.virtual_memory().available), *_under_rlimits(), *_under_cgroups()])
    return least._replace(size=max(least.size, 0))


def require_memory(needed: float, what: str, remedy: str, device: "torch.device | None" = None) -> None:
    """Refuse work that needs more bytes than are available."""
    if needed > (available := available_memory(device)).size:
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available}. {remedy}{available.way_out}"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the error is a failed allocation, in Python, torch or the system."""
    if isinstance(error, OSError) and error.errno is not None:
        return error.errno == errno.ENOMEM
    if isinstance(error, RuntimeError | ImportError | OSError | SystemError):
        is_failed_mapping = _FAILED_MAPPING.search(str(error)) and any(_under_rlimits())
        return bool(_FAILED_ALLOCATION.search(str(error)) or is_failed_mapping)
    return isinstance(error, MemoryError)


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Turn a failed allocation into :class:`TooLargeError`. It also serves as a decorator."""
    try:
        yield
    except CORNNError:
        raise
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        if device := re.search(r"\b(CUDA|HIP|MPS|XPU)\b|\bCU(BLAS|SOLVER|FFT)_", str(error)):
            message = (
                f"Out of memory on the {device[1] or 'CUDA'} device. Fit fewer neurons. {_ON_THE_CPU} "
                "To analyse there, call model.cpu()."
            )
        elif limit := available_memory().limit:
            message = f"Out of memory under {limit}. Fit fewer neurons, or raise the limit."
        else:
            message = "Out of memory. Fit fewer neurons, or use a larger machine."
        raise TooLargeError(message) from error


def _under_rlimits() -> Iterator[Available]:
    if sys.platform == "linux":  # macOS does not enforce them, and Windows has none
        import resource

        for kind, usage, flag in ((resource.RLIMIT_AS, "vms", "-v"), (resource.RLIMIT_DATA, "data", "-d")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                used = getattr(psutil.Process().memory_info(), usage)
                yield Available(limit - used, f"this job's limit of {limit / 1e9:,.1f} GB (ulimit {flag})")


def _under_cgroups() -> Iterator[Available]:
    for group, controller in _memory_groups():
        limit_file, usage_file, reclaimable = _CONTROLLERS[controller]
        with suppress(OSError, ValueError):  # the group has no such files, or its limit is "max"
            if (limit := int((group / limit_file).read_text())) < _UNLIMITED:
                used = int((group / usage_file).read_text()) - _sum_of_statistics(group, reclaimable)
                yield Available(limit - used, f"this job's limit of {limit / 1e9:,.1f} GB (cgroup)")


def _memory_groups() -> Iterator[tuple[Path, str]]:
    """The process's groups and all above them: SLURM limits the job, and a container sees its own as the root."""
    with suppress(OSError):  # only Linux has them
        for line in _OWN_GROUPS.read_text(errors="surrogateescape").splitlines():
            _, controllers, path = line.split(":", 2)
            own = PurePosixPath(path.lstrip("/"))
            for controller in _CONTROLLERS.keys() & controllers.split(","):
                yield from ((_CGROUPS / controller / group, controller) for group in (own, *own.parents))


def _sum_of_statistics(group: Path, names: tuple[str, ...]) -> int:
    with suppress(OSError):  # a sandbox may give the limit without them
        rows = map(str.split, (group / "memory.stat").read_text().splitlines())
        return sum(int(row[1]) for row in rows if row[0] in names)
    return 0
