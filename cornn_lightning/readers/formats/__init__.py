"""From bytes to named arrays and tables. A format is told by its contents rather than its name."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

from cornn_lightning.errors import CORNNError, InputError, MissingFileError, TooLargeError
from cornn_lightning.memory import is_out_of_memory
from cornn_lightning.readers.contents import Contents
from cornn_lightning.readers.formats import (
    alf,
    caiman,
    hdf5,
    json_files,
    kilosort,
    libraries,
    matlab,
    numpy_files,
    nwb,
    objects,
    sorters,
    suite2p,
    text,
    workbook,
    xarrays,
    zarr_stores,
)
from cornn_lightning.readers.request import Request, listing, option, require

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {b"\x93NUMPY": "NumPy", b"PAR1": "Parquet", b"ARROW1": "Feather"}
_SIGNATURES |= dict.fromkeys([b"CDF\1", b"CDF\2"], "netCDF")
_UNSUPPORTED = {
    rb"II[*+]\0|MM\0\*|RIFF|\x89PNG": "an image or a movie. Extract traces first, as with Suite2p or CaImAn",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    rb"CDF\x05": "netCDF's variant for 64-bit data. Convert it with 'nccopy -k nc4'",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with 'git lfs pull'",
    rb"\x80[\x02-\x05]": "a pickle, which can run code when loaded. Save the array with numpy.save",
}


@contextmanager
def blaming(path: Path, is_open: bool = False) -> Iterator[None]:
    """Name the file in every error, and turn whatever a parser raises into ours."""
    try:
        yield
    except CORNNError as error:
        if str(path) not in str(error):
            error.args = (f"{path}: {error}",)
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied for {error.filename}.") from error
    except Exception as error:
        if is_out_of_memory(error):
            raise TooLargeError(
                f"{path} does not fit in memory. Save the activity alone as .npy, or get more memory."
            ) from error
        if is_open:
            raise InputError(
                f"{path} opened, but its layout was not understood ({type(error).__name__}: {error}). Say what is "
                f"what with {option('key')}, {option('layout')} and {option('time')}, or save the activity alone."
            ) from error
        raise InputError(
            f"{path} could not be read; it is cut short, or a variant of the format that is not known here "
            f"({type(error).__name__}: {error}). Copy or export it again."
        ) from error


def format_of(path: Path) -> str:
    """Return "NumPy", "npz", "Excel", "MATLAB", "HDF5", "netCDF", "Parquet", "Feather" or "text"."""
    with path.open("rb") as file:
        head = file.read(4104)
    if not head:
        raise InputError("The file is empty. Copy or export it again.")
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_format(path)
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "MATLAB"
    if any(head[offset:].startswith(_HDF5_SIGNATURE) for offset in (0, 512, 1024, 2048, 4096)):
        return "HDF5"
    for signature, what in _UNSUPPORTED.items():
        if re.match(signature, head):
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


def load_file(path: Path, request: Request) -> Contents:
    """Return what one file holds, with no regard to the pipeline that wrote it."""
    kind = format_of(path)
    if kind == "MATLAB":
        return Contents(tree=matlab.load(path, request))
    if kind == "HDF5":
        return libraries.pandas_frames(path, request) or Contents(tree=hdf5.load(path))
    if kind == "netCDF":
        return Contents(tree=xarrays.load(path, engine="scipy"))
    if kind in ("npz", "NumPy"):
        held = numpy_files.load_npz(path) if kind == "npz" else numpy_files.load_npy(path)
        return Contents(tree=held if isinstance(held, dict) else {path.stem: held})
    if kind == "Excel":
        return workbook.load(path, request)
    if kind in ("Parquet", "Feather"):
        table = require(f"pyarrow.{kind.lower()}", "parquet", f"{kind} files").read_table(path)
        return objects.from_frame(table.to_pandas(), request)
    content = text.decode(path)
    if (contents := json_files.load(content, path, request)) is not None:
        return contents
    if lines := text.ragged_lines(content, request):
        return Contents(tree={"lines": lines}, usual="lines/*")
    return Contents(tables={"": partial(text.parse, content, request)})


def load(path: Path, request: Request) -> Contents:
    """Return what a file or a folder holds."""
    if not path.exists():
        beside = sorted(item.name for item in path.parent.glob("*")) if path.parent.is_dir() else []
        hint = f" Its folder holds {listing(beside)}." if beside else ""
        raise MissingFileError(f"{path} does not exist.{hint}")
    if planes := suite2p.find_planes(path):
        return suite2p.load_planes(planes, request, signal=path.stem)
    contents = kilosort.load(path, request) or alf.load(path, request) or sorters.load(path, request)
    contents = contents or (_load_folder if path.is_dir() else _load_output)(path, request)
    if suite2p.is_export(contents.tree, request):
        return suite2p.load_export(contents.tree, path.parent, request)
    if request.neuropil:
        raise InputError(f"{option('neuropil')} applies only to Suite2p's output.")
    return caiman.load(contents.tree, request) if caiman.is_caiman(contents.tree, request) else contents


def _load_output(path: Path, request: Request) -> Contents:
    if format_of(path) == "HDF5" and nwb.is_nwb(opener := partial(hdf5.open_file, path)):
        return nwb.load(opener, request)
    contents = load_file(path, request)
    if {"channel_groups", "recordings"} <= contents.tree.keys() and not (request.keys or request.unit):
        return sorters.kwik(contents.tree, request)
    saved = libraries.saved_object(path, contents.tree)
    return contents if saved is None else objects.from_library(saved, request)


def _load_folder(folder: Path, request: Request) -> Contents:
    if (saved := libraries.saved_sorting(folder)) is not None:
        return objects.from_library(saved, request)
    if zarr_stores.is_store(folder) and nwb.is_nwb(opener := partial(nullcontext, zarr_stores.open_store(folder))):
        return nwb.load(opener, request)
    if (contents := zarr_stores.load(folder)) is not None:
        return contents
    held = listing(sorted(item.name for item in folder.iterdir())) or "nothing"
    raise InputError(
        "This folder is neither Suite2p's (F.npy), nor a spike sorter's (spike_times.npy, spikes.times.npy), nor "
        f"Zarr. It holds {held}. Give the path of one recording."
    )
