"""The HDF5 file that CaImAn's ``cnmf.save`` writes."""

from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Traces
from cornn_lightning.readers.lazy import frames_of
from cornn_lightning.readers.request import Request, listing, option

_SIGNALS = ("F_dff", "C", "S", "YrA")
_LISTS = ("idx_components", "idx_components_bad", "accepted_list", "rejected_list")
_UNSET_RATE = 30.0


def _signal_name(key: str) -> str:
    return key.replace(".", "/").strip("/").removeprefix("estimates/")


def is_caiman(tree: dict[str, Any], request: Request) -> bool:
    estimates = tree.get("estimates")
    asks_for_signal = len(request.keys) < 2 and all(_signal_name(key) in _SIGNALS for key in request.keys)
    return isinstance(estimates, dict) and bool({"C", "F_dff"} & estimates.keys()) and asks_for_signal


def _numbers(group: Any, name: str) -> Any:
    """Return a field unless it is absent, which CaImAn writes as the string ``NoneType``."""
    value = group.get(name) if isinstance(group, dict) else None
    return value if value is not None and hasattr(value, "dtype") and value.dtype.kind in "biuf" else None


def load(tree: dict[str, Any], request: Request) -> Contents:
    estimates = tree["estimates"]
    arrays = {name: _numbers(estimates, name) for name in _SIGNALS}
    present = [name for name, array in arrays.items() if array is not None and array.ndim == 2 and array.size]
    # Selecting or merging components changes C, and leaves F_dff as it was.
    is_stale = {"F_dff", "C"} <= set(present) and arrays["F_dff"].shape != arrays["C"].shape
    usual = "F_dff" if "F_dff" in present and not is_stale else "C"
    name = _signal_name(request.keys[0]) if request.keys else usual
    if name not in present:
        remedy = f"Choose among {listing(present)} with {option('key')}." if present else "It found no cells."
        raise InputError(f"CaImAn saved no {name}. {remedy}")
    if is_stale and (name == "F_dff" or not request.keys):
        request.assume(
            f"F_dff has {arrays['F_dff'].shape[0]} components and C has {arrays['C'].shape[0]}, so F_dff is older "
            f"than the last selection. {name} was read; for a new F_dff, run detrend_df_f again."
        )
    elif not request.keys and name == "C":
        request.assume("CaImAn saved no F_dff, so the denoised traces C were read.")
    else:
        request.note(f"Read CaImAn's {name}; {option('key')} chooses among {listing(present)}.")
    values = frames_of(arrays[name], request.time_axis(default=1))
    traces = Traces(values=values, ids=list(range(values.shape[1])))
    if not (is_stale and name == "F_dff"):
        traces.about = _selection(estimates, len(traces.ids), request)
    request.use(f"estimates/{name}", *(f"estimates/{own}" for own in _LISTS), "params/data/fr")
    rate = _numbers(tree.get("params", {}).get("data"), "fr")
    if rate is not None and rate.size == 1 and rate.item() > 0:
        traces.dt = 1 / rate.item()
        if rate.item() == _UNSET_RATE and request.dt is None:
            request.note(f"The frame rate is CaImAn's default of 30 Hz. If it was never set, give {option('dt')}.")
    return Contents(parts={name: traces}, tree=tree)


def _selection(estimates: dict[str, Any], n_components: int, request: Request) -> dict[str, np.ndarray]:
    """The automatic choice, amended by the cells that were accepted or rejected by hand in the GUI."""
    found = [_numbers(estimates, name) for name in _LISTS]
    good, bad, accepted, rejected = (np.ravel([] if own is None else own) for own in found)
    # select_components may leave the indices behind, which then point at the wrong rows.
    if good.size + bad.size > n_components or np.r_[-1, good, accepted, rejected].max() >= n_components:
        request.assume("The lists of good and bad components are older than the last selection, and were ignored.")
        return {}
    if found[0] is None and not rejected.size:
        return {}
    components = np.arange(n_components)
    passed = components if found[0] is None else np.r_[good, accepted]
    return {"keep": np.isin(components, passed) & ~np.isin(components, rejected)}
