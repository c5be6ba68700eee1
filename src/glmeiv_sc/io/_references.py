"""Saving where the gene counts are in place of the counts, and finding them again. `docs/data.md` has the format."""

import os
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from mudata import MuData

from .._arrays import digest
from .._messages import logger
from .._results._holder import is_backed, matrices_on_disk
from .._runtime._files import of_files
from .._screen._containers import is_on_disk
from .._screen._joined import Joined
from .._screen._modalities import annotations, find_modality, shallow_copy
from .._screen._parts import Part
from .._screen._places import Place, Unreachable, fingerprint
from .._screen._totals import Totals, remember_totals, remembered_totals
from ._lazy import open_matrix
from ._zarr import behind_links

#: The record's name in the gene modality's `uns`. It is there only in the file.
KEY = "counts_on_disk"
#: Raise this with any change that an earlier release would misread.
VERSION = 1
_RAW = "raw/X"
_LAYERS = "layers/"


class Reference(NamedTuple):
    """A matrix in another file."""

    file: Path
    #: The matrix's path within the file.
    element: str
    fingerprint: str


#: The reference of each matrix that was attached to a saved screen, by the matrix's `id`.
_attached: dict[int, Reference] = {}


def has_attached_counts(mdata: MuData) -> bool:
    """Whether the screen was read from a file that was saved without its counts."""
    return any(id(matrix) in _attached for matrix in matrices_on_disk(mdata))


def _gene_modality(mdata: MuData) -> str:
    """Under an unusual name, it is the one with the most features."""
    with suppress(ValueError):
        return str(find_modality(mdata, "rna_mod", None))
    return max(mdata.mod, key=lambda name: mdata.mod[name].n_vars)


def has_genes_on_disk(mdata: MuData) -> bool:
    return is_backed(mdata.mod[_gene_modality(mdata)])


def check_genes_on_disk(mdata: MuData) -> None:
    if not has_genes_on_disk(mdata):
        raise ValueError(
            "The gene counts are only in memory, so a screen saved without them could not find them again. Save them "
            "with it, or read them from .h5mu, .h5ad or zarr files with `backed=True`."
        )


def _by_slot(adata: AnnData) -> dict[str, Any]:
    layers = {_LAYERS + name: matrix for name, matrix in adata.layers.items() if name is not None}
    return {"X": adata.X, _RAW: getattr(adata.raw, "X", None), **layers}


def _of_names(adata: AnnData) -> str:
    """Tells whether another program has picked or reordered the cells or genes since."""
    return digest(*("\n".join(names) for names in (adata.obs_names, adata.var_names)))


# Saving.


def _reference_to(matrix: Any) -> Reference:
    if isinstance(matrix, Unreachable):
        return _attached[id(matrix)]
    place = Place.of(matrix)
    if place is None:
        raise ValueError("Some of the gene counts are in no file on this machine's disks, so they must be saved too.")
    reference = Reference(behind_links(Path(place.path)), place.name, fingerprint(matrix))
    # An open file can still be read after another has taken its name.
    with suppress(OSError, KeyError, ValueError), Place(str(reference.file), place.name).open() as present:
        if fingerprint(present) == reference.fingerprint:
            return reference
    raise ValueError(
        f"{reference.file} has been moved or replaced since the counts were opened, so they could not be found again. "
        "Save them with the screen."
    )


def _narrow(positions: Any) -> Any:
    return positions.astype(np.min_scalar_type(positions.max(initial=0)))


def _describe_part(part: Part, reference: Reference, folder: Path) -> dict[str, Any]:
    relative = reference.file
    # No relative path leads from one drive to another.
    with suppress(ValueError):
        relative = Path(os.path.relpath(reference.file, folder))
    return {
        "relative_path": relative.as_posix(),
        "absolute_path": reference.file.as_posix(),
        "element": reference.element,
        "fingerprint": reference.fingerprint,
        "shape": np.array(part.matrix.shape),
        "rows": _narrow(part.rows),
        "places": _narrow(part.places),
        "columns": _narrow(part.columns),
    }


def _storable(totals: Totals) -> dict[str, Any]:
    return {name: values if values.ndim else str(values) for name, values in totals.as_arrays().items()}


def _file_times(joined: Joined) -> str:
    """A digest of the files' sizes and times of change, which any edit alters. So does copying them."""
    places = [Place.of(part.matrix) for part in joined.parts]
    return digest([stamp[1:] for stamp in of_files(Path(place.path) for place in places if place)])


def with_references(mdata: MuData, path: Path) -> tuple[MuData, set[Path]]:
    """A screen to save at `path`, with a record in place of the genes' matrices on disk, and their files."""
    check_genes_on_disk(mdata)
    mod = _gene_modality(mdata)
    screen = shallow_copy(mdata)
    genes = screen.mod[mod]
    matrices = _by_slot(genes)

    record: dict[str, Any] = {"version": VERSION, "names": _of_names(genes), "matrices": {}}
    files = set()
    for number, slot in enumerate([slot for slot, matrix in matrices.items() if is_on_disk(matrix)]):
        totals = remembered_totals(_by_slot(mdata.mod[mod])[slot])
        joined = Joined.of(matrices.pop(slot))
        parts: dict[str, Any] = {}
        for part in joined.parts:
            reference = _reference_to(part.matrix)
            files.add(reference.file)
            parts[str(len(parts))] = _describe_part(part, reference, path.parent.resolve())
        record["matrices"][str(number)] = {"slot": slot, "dtype": joined.dtype.name, "parts": parts}
        if totals is not None:
            record["matrices"][str(number)] |= {"totals": _storable(totals), "file_times": _file_times(joined)}
    if _RAW not in matrices:
        record["raw"] = {"var": genes.raw.var, "varm": dict(genes.raw.varm)}

    screen.mod[mod] = _with_matrices(genes, matrices, dict(genes.uns) | {KEY: record})
    return screen, files


def _with_matrices(adata: AnnData, matrices: Mapping[str, Any], uns: Mapping[str, Any], raw: Any = None) -> AnnData:
    """The same annotations with other matrices, by slot. `raw` has the annotations of a `.raw` that `adata` lacks."""
    layers = {slot.removeprefix(_LAYERS): matrix for slot, matrix in matrices.items() if slot.startswith(_LAYERS)}
    if matrices.get(_RAW) is not None:
        raw = {"X": matrices[_RAW], **(raw or {"var": adata.raw.var, "varm": dict(adata.raw.varm)})}
    return AnnData(matrices.get("X"), layers=layers, raw=raw, **(annotations(adata) | {"uns": dict(uns)}))


# Opening.


def has_references(root: Any) -> bool:
    """Whether an open .h5mu file or zarr group was saved without its counts."""
    return any(KEY in root["mod"][name].get("uns", ()) for name in root["mod"].keys())  # noqa: SIM118


def _find(stored: Mapping[str, Any], saved: Path, open_file: Callable[[Path], Any]) -> tuple[Any, Reference]:
    """The first matrix with the right fingerprint: relative to the saved screen, where it was, or beside the screen."""
    original = Path(stored["absolute_path"])
    reference = Reference(original, stored["element"], stored["fingerprint"])
    candidates = [saved.parent / stored["relative_path"], original, saved.parent / original.name]
    present = [file for file in dict.fromkeys(file.resolve() for file in candidates) if file.exists()]
    faults = []
    for file in present:
        try:
            matrix = open_matrix(open_file(file), reference.element.lstrip("/"))
            if matrix is not None and fingerprint(matrix) == reference.fingerprint:
                return matrix, reference._replace(file=file)
            faults.append(f"{file} has changed since")
        except (OSError, KeyError, RuntimeError, ValueError) as error:
            faults.append(f"{file} cannot be read ({error})")
    fault = faults[0] if faults else f"there is no file {original}"
    message = (
        f"{saved} was saved without its gene counts, and {fault}. Put the file that it was saved from in its old "
        "place or beside it, or a link to that file, and read the screen again."
    )
    return Unreachable(stored["shape"], message), reference


def _attach_part(stored: Mapping[str, Any], saved: Path, open_file: Callable[[Path], Any]) -> Part:
    matrix, reference = _find(stored, saved, open_file)
    _attached[id(matrix)] = reference
    weakref.finalize(matrix, _attached.pop, id(matrix), None)
    return Part(matrix, *(stored[name].astype(np.int64) for name in ("rows", "places", "columns")))


def _attach(genes: AnnData, saved: Path, open_file: Callable[[Path], Any]) -> AnnData:
    uns = dict(genes.uns)
    record = uns.pop(KEY)
    if record["version"] > VERSION:
        raise ValueError(f"{saved} was saved by a later release of glmeiv-sc. Upgrade to read it.")
    if record["names"] != _of_names(genes):
        logger.warning(
            f"The cells or genes of {saved} were changed by another program, so its gene counts are not attached."
        )
        return genes

    matrices = _by_slot(genes)
    faults = []
    for stored in record["matrices"].values():
        parts = [_attach_part(stored["parts"][number], saved, open_file) for number in sorted(stored["parts"], key=int)]
        faults += [part.matrix.message for part in parts if isinstance(part.matrix, Unreachable)]
        joined = matrices[stored["slot"]] = Joined(parts, len(parts[0].columns), stored["dtype"])
        # This spares the pass over all counts that would otherwise tell whether the results are stale.
        if stored.get("file_times") == _file_times(joined):
            remember_totals(joined, Totals.from_arrays(stored["totals"]))
    for fault in dict.fromkeys(faults):
        logger.warning(f"{fault} Until then, only its stored results can be used.")
    return _with_matrices(genes, matrices, uns, record.get("raw"))


def attach_counts(mdata: MuData, saved: Path, open_file: Callable[[Path], Any]) -> None:
    """Give a screen that was read from `saved` the matrices that it refers to. They stay on disk."""
    for name, adata in list(mdata.mod.items()):
        if KEY in adata.uns:
            mdata.mod[name] = _attach(adata, saved, open_file)
