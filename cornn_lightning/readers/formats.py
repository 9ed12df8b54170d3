"""Tell a format by its contents rather than its name, and hand it to its reader."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cornn_lightning.errors import CORNNError, InputError, MissingFileError, TooLargeError
from cornn_lightning.readers import caiman, hdf5, kilosort, matlab, numpy_files, nwb, suite2p, text, workbook
from cornn_lightning.readers.request import Request, listing, option
from cornn_lightning.readers.signals import Spikes, Traces
from cornn_lightning.readers.table import read_table
from cornn_lightning.readers.tree import read_tree

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_USUAL_FORMAT = {
    ".npy": "NumPy",
    ".npz": "npz",
    ".mat": "MATLAB",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
    ".nwb": "HDF5",
    ".xlsx": "Excel",
}
_MOVIE = "an image or a movie. Extract traces first, with Suite2p or CaImAn for instance"
_UNSUPPORTED = {
    b"II*\x00": _MOVIE,
    b"MM\x00*": _MOVIE,
    b"II+\x00": _MOVIE,
    b"RIFF": _MOVIE,
    b"\x89PNG": _MOVIE,
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    b"PAR1": "a Parquet file. Load it with pandas and pass the frame, or save it as CSV",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the data with 'git lfs pull'",
    **{
        b"\x80" + bytes([protocol]): "a pickle, which can run code when loaded. Save the array with numpy.save"
        for protocol in range(2, 6)
    },
}


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in every error, and turn whatever a parser raises on a damaged one into ours."""
    try:
        yield
    except CORNNError as error:
        if str(path) not in str(error):
            error.args = (f"{path}: {error}",)
        raise
    except MemoryError as error:
        raise TooLargeError(f"{path} does not fit in memory. Save the activity alone as .npy.") from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied for {error.filename}.") from error
    except Exception as error:
        raise InputError(
            f"{path} could not be read; it may be cut short or damaged ({type(error).__name__}: {error}). "
            "Copy or export it again."
        ) from error


def format_of(path: Path) -> str:
    """Return "NumPy", "npz", "Excel", "MATLAB", "HDF5" or "text"."""
    with path.open("rb") as file:
        head = file.read(4104)
    if not head:
        raise InputError("The file is empty. Copy or export it again.")
    if head.startswith(b"\x93NUMPY"):
        return "NumPy"
    if head.startswith(b"PK"):
        if head[2:4] in (b"\x03\x04", b"\x05\x06"):
            return _zip_format(path)
    elif head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "MATLAB"
    if any(head[offset:].startswith(_HDF5_SIGNATURE) for offset in (0, 512, 1024, 2048, 4096)):
        return "HDF5"
    for signature, what in _UNSUPPORTED.items():
        if head.startswith(signature):
            raise InputError(f"This is {what}.")
    # Version 4 has no signature, and Octave heads version 5 in its own words.
    return "MATLAB" if path.suffix.lower() == ".mat" and b"\0" in head[:128] else "text"


def _zip_format(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return "Excel"
    if all(member.endswith(".npy") and not member.endswith("/F.npy") for member in members):
        return "npz"
    raise InputError(f"This is a zip archive of {listing(members, 4)}. Unpack it, or export a table as CSV.")


def load_tree(path: Path, kind: str, request: Request) -> dict[str, Any]:
    """Return the named contents of a NumPy, MATLAB or HDF5 file."""
    if kind == "MATLAB":
        return matlab.load(path, request)
    if kind == "HDF5":
        return hdf5.load(path)
    return numpy_files.load_npz(path) if kind == "npz" else numpy_files.load_npy_tree(path)


def read_path(path: Path, request: Request) -> Traces | Spikes:
    if not path.exists():
        beside = sorted(item.name for item in path.parent.glob("*")) if path.parent.is_dir() else []
        hint = f" Its folder holds {listing(beside)}." if beside else ""
        raise MissingFileError(f"{path} does not exist.{hint}")
    if path.is_dir():
        return _read_folder(path, request)
    if suite2p.is_output_file(path):
        return suite2p.read_planes([path.parent], request, signal=path.stem)
    if kilosort.is_output_file(path):
        return kilosort.read(path.parent, request)
    kind = format_of(path)
    usual = _USUAL_FORMAT.get(path.suffix.lower(), kind)
    if usual != kind:
        request.note(f"Despite its name, the file is in the {kind} format.")
    if kind in ("text", "Excel"):
        _refuse_neuropil(request)
        if kind == "Excel":
            return workbook.read(path, request)
        if request.keys:
            raise InputError(f"A table has no {option('key')}. Leave columns out with {option('exclude')}.")
        return read_table(text.load(path, request), request)
    if kind == "HDF5" and nwb.is_nwb(path):
        _refuse_neuropil(request)
        return nwb.read(path, request)
    tree = load_tree(path, kind, request)
    if suite2p.is_export(tree, request):
        return suite2p.read_export(tree, path.parent, request)
    _refuse_neuropil(request)
    if caiman.is_caiman(tree, request):
        return caiman.read(tree, request)
    return read_tree(tree, request, is_matlab=kind == "MATLAB")


def _refuse_neuropil(request: Request) -> None:
    if request.neuropil:
        raise InputError(f"{option('neuropil')} applies only to Suite2p's output.")


def _read_folder(folder: Path, request: Request) -> Traces | Spikes:
    if planes := suite2p.find_planes(folder):
        return suite2p.read_planes(planes, request)
    sortings = kilosort.find_sortings(folder)
    if len(sortings) == 1:
        _refuse_neuropil(request)
        return kilosort.read(sortings[0], request)
    if sortings:
        raise InputError(f"There are several sortings: {listing(sortings)}. Give the path of one.")
    if (folder / ".zgroup").exists() or (folder / "zarr.json").exists():
        raise InputError("This is a Zarr store, which is not read. Export it as HDF5 or .npy.")
    held = listing(sorted(item.name for item in folder.iterdir())) or "nothing"
    raise InputError(
        "This folder is neither Suite2p's (F.npy) nor Kilosort's (spike_times.npy). "
        f"It holds {held}. Give the path of one recording."
    )
