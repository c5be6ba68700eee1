"""The object that results are written into: views, copies, and names that are taken."""

from collections.abc import Callable, Mapping
from typing import Any

from anndata import AnnData
from mudata import MuData

from .._messages import logger
from .._screen._containers import is_on_disk
from .._screen._joined import sources_of
from .._screen._modalities import annotations, quiet_mudata, shallow_modality
from ._by_cell import with_row_digests
from ._migrate import tool_of

#: The tools whose results are of one kind, so that one may take the place of another.
FITS = ("tl.glmeiv", "tl.thresholded_regression", "tl.assigned_regression")
_VIEW_NOTICE = "Turned a view into an object of its own, to store the results."


def modalities_of(data: Any) -> Mapping[str | None, Any]:
    """A MuData's modalities by name, or a lone AnnData under the name None."""
    return getattr(data, "mod", {None: data})


def matrices_on_disk(data: Any) -> list[Any]:
    """Those that all modalities read from. A view has the matrices of the object that it is a view of."""
    holders = [holder for holder in modalities_of(data).values() if isinstance(holder, AnnData)]
    wholes = [adata._adata_ref if adata.is_view else adata for adata in holders]
    matrices = [
        matrix for whole in wholes for matrix in (whole.X, *whole.layers.values(), getattr(whole.raw, "X", None))
    ]
    return [source for matrix in matrices for source in sources_of(matrix) if is_on_disk(source)]


def is_backed(data: Any) -> bool:
    return bool(matrices_on_disk(data))


def _detached(holder: Any) -> Any:
    """A copy that shares the matrices on disk. A view of such matrices stays a view, so that they are not loaded."""
    if not is_backed(holder):
        return holder.copy()
    if isinstance(holder, MuData):
        with quiet_mudata():
            modalities = {name: _detached(adata) for name, adata in holder.mod.items()}
            return MuData(modalities, **annotations(holder, "obsmap", "varmap"))
    return holder if holder.is_view else shallow_modality(holder)


def writable(data: Any, copy: bool, *modalities: str | None) -> Any:
    """The object to write to. A view becomes an object of its own, so that its parent is left alone.

    The named `modalities` are written to as well. Their matrices on disk stay there.
    """
    if copy:
        data = _detached(data)
    elif data.is_view and isinstance(data, MuData):
        logger.info(_VIEW_NOTICE)
        data._init_as_actual(_detached(data))
    for name, holder in modalities_of(data).items():
        if not holder.is_view:
            continue
        if not is_backed(holder):
            logger.info(_VIEW_NOTICE)
            holder._init_as_actual(holder.copy())
        elif name is None:
            if not copy:
                raise ValueError("Results cannot go into a view of a backed AnnData. Pass `copy=True`.")
            return shallow_modality(holder)
        elif name in modalities:
            data.mod[name] = shallow_modality(holder)
    return data


def check_key(key: str) -> None:
    if not isinstance(key, str) or not key or "/" in key or "\\" in key:
        raise ValueError(f"`key_added` must be a name without slashes, not {key!r}.")


def _obstacle(data: Any, key: str, tool: str, obs: str | None) -> str | None:
    """What a tool's result would destroy, other than an earlier one of its kind."""
    if key in getattr(data, "uns", ()):
        owner = tool_of(data.uns[key])
        if owner == tool or (owner in FITS and tool in FITS):
            return None
        held = f"the result of `gs.{owner}`" if owner else "something else"
        return f"`uns[{key!r}]` holds {held}"
    if obs in getattr(data, "obs", ()) and obs != tool.removeprefix("tl."):
        return f"`obs[{obs!r}]` is in use"
    return None


def check_place(data: Any, key: str, tool: str, obs: str | None = None) -> None:
    """Refuse, before any work, a result that would destroy anything but an earlier one of its kind."""
    check_key(key)
    if obstacle := _obstacle(data, key, tool, obs):
        raise ValueError(
            f"{obstacle}, which `gs.{tool}` would destroy. Choose another `key_added`, or delete it first."
        )


def storer(data: Any, key: str, tool: str, copy: bool) -> Callable[[dict[str, Any]], Any]:
    """Check that a result can be stored, and return the function that stores it and gives a tool's return value."""
    check_place(data, key, tool)

    def store(entry: dict[str, Any]) -> Any:
        holder = writable(data, copy)
        holder.uns[key] = entry
        return holder if copy else None

    return store


def store_fit(mdata: MuData, key: str, entry: dict[str, Any], by_cell: Mapping[str, Any]) -> None:
    """Store a result, and its arrays with a row for each cell, in place of all that the key held."""
    entry = with_row_digests(entry, by_cell)
    for name in ("posterior", "depth", "score"):
        mdata.obsm.pop(f"{key}_{name}", None)
    for name, values in by_cell.items():
        mdata.obsm[f"{key}_{name}"] = values
    mdata.uns[key] = entry
