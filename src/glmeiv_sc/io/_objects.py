"""Whole screens on disk."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import mudata
from mudata import MuData

from .._files import check_output, hdf5_file, replacing
from .._screen._modalities import quiet_mudata
from .._store._entries import is_backed
from ..pp._targets import GuideTable, set_targets
from ._cellranger import read_10x
from ._features import from_anndata
from ._lazy import copy_matrix, open_screen, without_matrices
from ._matrix_market import PathLike
from ._parse import is_parse_folder, read_parse

SCREEN_FORMATS = (".h5mu", ".zarr")


def _is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    with quiet_mudata(), warnings.catch_warnings():
        # Notices about zarr's formats, which mudata chooses.
        warnings.filterwarnings(
            "ignore", "Writing zarr v2|Consolidated metadata|zarr v3 autosharding|.*zarr v3 will be"
        )
        warnings.filterwarnings("ignore", category=ad.OldFormatWarning)
        warnings.filterwarnings("ignore", "Variable names are not unique")
        yield


def _read_saved(path: Path, backed: bool) -> MuData | ad.AnnData:
    import zarr

    try:
        root = zarr.open_group(path, mode="r") if path.is_dir() else h5py.File(path, "r")
    except OSError as error:
        raise OSError(f"Cannot open {path} as HDF5 ({error}). It may be damaged, or open elsewhere.") from error
    if "mod" not in root:
        if path.is_dir():
            return ad.read_zarr(path)
        is_anndata = "obs" in root and "var" in root
        root.close()
        if not is_anndata:
            raise ValueError(f"{path} holds neither a MuData nor an AnnData. If it is Cell Ranger's, name it .h5.")
        return ad.read_h5ad(path)
    if backed:
        return open_screen(root)
    if path.is_dir():
        return mudata.read_zarr(str(path))
    root.close()
    return mudata.read_h5mu(str(path))


def read(
    path: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    *,
    backed: bool = False,
    targets: GuideTable | None = None,
    grna_type: str | None = None,
) -> MuData:
    """Read a screen in any layout that this package knows.

    Parameters
    ----------
    path
        An `.h5mu` file or zarr store; an `.h5ad` file with `feature_types`, or of guides alone; whatever
        `read_10x` takes; or the two folders of `read_parse`, genes first.
    backed
        Leave the count matrices of an `.h5mu` or zarr screen on disk, to be read a block at a time.
    targets, grna_type
        As in `read_10x`.

    Examples
    --------
    >>> gs.io.write(fitted, "screen.h5mu")
    >>> mdata = gs.io.read("screen.h5mu", backed=True)
    """
    return read_screen(path, backed, targets, grna_type)


def read_screen(
    path: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    backed: bool,
    targets: GuideTable | None,
    grna_type: str | None,
    *,
    grna_mod: str | None = None,
    expects_guides: bool = False,
) -> MuData:
    """With `expects_guides`, an AnnData whose features have no types is taken to be guides."""
    if isinstance(path, Mapping):
        return read_10x(path, targets=targets, grna_type=grna_type)
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(own) for own in path]
    if missing := [own for own in paths if not own.exists()]:
        raise FileNotFoundError(f"There is no file or folder {missing[0]}.")
    if any(map(is_parse_folder, paths)):
        if len(paths) != 2:
            raise ValueError("A Parse screen is two folders: the genes' and then the guides'.")
        return read_parse(*paths, targets=targets)
    if not any(own.suffix in (".h5mu", ".h5ad") or _is_zarr(own) for own in paths):
        return read_10x(paths[0] if len(paths) == 1 else paths, targets=targets, grna_type=grna_type)
    if len(paths) > 1:
        raise ValueError("Only Cell Ranger samples are joined on reading. Join saved screens with `mudata.concat`.")
    with _quiet_libraries():
        saved = _read_saved(paths[0], backed)
    if isinstance(saved, ad.AnnData):
        return from_anndata(saved, grna_type, targets, expects_guides)
    if targets is not None:
        set_targets(saved, targets, grna_mod=grna_mod)
    return saved


def check_screen_path(path: PathLike) -> None:
    if Path(path).suffix not in SCREEN_FORMATS:
        raise ValueError(f"A screen is saved as .h5mu or .zarr, not as {Path(path).name!r}.")
    check_output(path)


def _write_zarr(mdata: MuData, path: Path, on_disk: dict[str, Any]) -> None:
    import zarr

    mdata.write_zarr(str(path))
    if on_disk:
        root = zarr.open_group(path, mode="r+", use_consolidated=False)
        for name, matrix in on_disk.items():
            copy_matrix(matrix, root, name)
        zarr.consolidate_metadata(root.store)


def _write_h5mu(mdata: MuData, path: Path, on_disk: dict[str, Any]) -> None:
    with hdf5_file(path) as file:
        mudata.write_h5mu(file, mdata)
        if on_disk and file.error is None:
            with h5py.File(file, "r+") as root:
                for name, matrix in on_disk.items():
                    copy_matrix(matrix, root, name)


def write(mdata: MuData, path: PathLike) -> None:
    """Save a screen as `.h5mu` or `.zarr`. A write that fails leaves any earlier file whole.

    Parameters
    ----------
    mdata
        A screen. Matrices that are on disk are copied a block at a time.
    path
        Where to save it. The ending chooses the format.

    Examples
    --------
    >>> gs.io.write(fitted, "screen.h5mu")
    """
    check_screen_path(path)
    with replacing(path) as draft, _quiet_libraries():
        light, on_disk = without_matrices(mdata) if is_backed(mdata) else (mdata, {})
        try:
            (_write_h5mu if draft.suffix == ".h5mu" else _write_zarr)(light, draft, on_disk)
        except RuntimeError as error:
            raise OSError(str(error)) from error
