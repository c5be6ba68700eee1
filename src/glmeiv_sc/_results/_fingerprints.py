"""What a stored thing was made from: a digest of each part of the data.

Results and shards know cells, genes and guides by name, so a new order changes nothing. A checkpoint's chunks know them
by position, so its digests do too.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import digest
from .._comparison._comparison import Setting
from .._comparison._evidence import given_calls
from .._screen._counts import Counts
from .._screen._design import CellTable, variables
from .._screen._inputs import Inputs
from .._screen._modalities import positions
from .._screen._pairs import Grid, Pairs
from .._screen._screen import Screen
from .._types import Array, Floats

#: What stands in the options for calls that have no name.
A_MATRIX = "(a matrix)"
CELLS, GENE_COUNTS, GUIDE_COUNTS, GUIDE_TARGETS = "cells", "gene counts", "guide counts", "guide targets"


def _hashes(values: Any) -> Array:
    if pd.api.types.is_numeric_dtype(values):
        return pd.util.hash_array(np.asarray(values, float) + 0.0)
    codes, levels = pd.factorize(values)
    return pd.util.hash_array(np.array([*map(str, levels), ""], object), categorize=False)[codes]


def _by_row(*columns: Any) -> Array:
    mixed = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        mixed = pd.util.hash_array(mixed + (values if values.dtype == np.uint64 else _hashes(values)))
    return mixed


def _of_rows(*columns: Any) -> str:
    """The same in any order of the rows."""
    return f"{int(_by_row(*columns).sum()):016x}"


def _weights(names: pd.Index) -> Floats:
    return 1 + (_hashes(names) % 2**24) / 2**24


def of_each_cell(guides: Counts, names: pd.Index, posterior: Any) -> Array:
    """Ties a cell's guide counts to its posteriors, whatever it is called and whichever other cells are kept."""
    return _by_row(guides.weigh(_weights(names)), (posterior != 0) @ np.arange(1.0, posterior.shape[1] + 1))


def _of_fit(entry: Mapping[str, Any]) -> str:
    """For a result that is drawn from a fit."""
    z = np.asarray(entry.get("matrices", entry.get("results", {})).get("z", ()), float)
    return digest(z.shape, z.ravel()[:: z.size // 100_000 + 1].astype(np.float32))


def parts(inputs: Inputs, params: Mapping[str, Any], with_genes: bool) -> dict[str, Callable[[], str]]:
    """Each part that a result with these options rests on, and how to take its digest."""
    modalities, library, grna = inputs.modalities, inputs.library, inputs.modalities.grna
    cells, weights = cache(lambda: _hashes(grna.obs_names)), _weights(library.guides)
    rna_cells = cache(lambda: _hashes(modalities.rna.obs_names))

    def of_genes() -> str:
        # An edit shows in the sums of its cells and genes, which spares a pass over the counts.
        own, genes = inputs.genes.totals, modalities.rna.var_names
        by_cell = _of_rows(rna_cells(), own.row_sums.astype(np.float32), own.row_detected)
        return by_cell + _of_rows(genes, own.column_sums.astype(np.float32), own.column_detected)

    def of_depths() -> str:
        depths = inputs.gene_depth, (inputs.recorded_totals or ("", inputs.gene_depth))[1]
        of_guides = _of_rows(cells(), inputs.grna_depth.astype(np.float32))
        return of_guides + _of_rows(rna_cells(), *(own.astype(np.float32) for own in depths))

    def of_columns(*names: str) -> str:
        in_rna = positions(modalities.rna.obs_names, grna.obs_names, "the genes") if with_genes else None
        rows = np.arange(grna.n_obs) if in_rna is None else np.flatnonzero(in_rna >= 0)
        table = CellTable(modalities, None if in_rna is None else in_rna[rows], rows)
        frames = [table.find(name) for name in names]
        return _of_rows(cells()[rows], *(own for frame in frames if frame is not None for _, own in frame.items()))

    def of_calls(name: str | None) -> str:
        return _of_rows(cells(), inputs.calls(name) @ weights)

    found: dict[str, Callable[[], str]] = {
        CELLS: lambda: _of_rows(cells()) + (_of_rows(rna_cells()) if with_genes else ""),
        GUIDE_COUNTS: lambda: _of_rows(cells(), inputs.guides.weigh(weights)),
        GUIDE_TARGETS: lambda: _of_rows(*(library.table[key] for key in ("grna", "element", "vector", "is_control"))),
        "covariates": lambda: of_columns(*variables(params.get("covariates"))),
    }
    if with_genes:
        found |= {GENE_COUNTS: of_genes, "library sizes": of_depths}
    if groups := [params[name] for name in ("groupby", "replicate") if params.get(name)]:
        found["groups"] = lambda: of_columns(*groups)
    if params.get("phenotypes"):
        found["phenotypes"] = lambda: of_columns(*params["phenotypes"])
    uses_calls = params.get("method") == "assigned_regression" or params.get("calls") or params.get("reference")
    if uses_calls and params.get("calls") != A_MATRIX:
        found["calls"] = lambda: of_calls(params.get("calls"))
    if params.get("reference") not in (None, A_MATRIX, "fraction"):
        found["reference calls"] = lambda: of_calls(params["reference"])
    if "fit" in params:
        found["fit"] = lambda: _of_fit(modalities.data.uns.get(params["fit"], {}))
    return found


def made_from(inputs: Inputs, params: Mapping[str, Any], *, with_genes: bool = True) -> dict[str, str]:
    return {name: take() for name, take in parts(inputs, params, with_genes).items()}


def of_run(setting: Setting, pairs: Pairs | Grid) -> dict[str, str]:
    """For a checkpoint."""
    screen, cells, inputs = setting.screen, setting.screen.cells, setting.screen.inputs
    design = (cells.design.batch, cells.design.others) if cells.is_wide else (cells.design.dense().values,)
    found = {
        GUIDE_COUNTS: digest(inputs.guides.totals.checksum, inputs.library.guides.tolist()),
        GUIDE_TARGETS: digest(inputs.library.targets, inputs.library.controls),
        GENE_COUNTS: digest(inputs.genes.totals.checksum, inputs.modalities.rna.var_names.tolist()),
        "cells and design": digest(cells.rna_rows, cells.grna_rows, *(part.astype(np.float32) for part in design)),
        "library sizes": digest(*(offset.astype(np.float32) for offset in screen.log_totals)),
        "pairs": digest(*pairs.names()),
    }
    if setting.method.is_on_calls:
        calls = given_calls(setting).chances
        found["calls"] = digest(calls.indptr.astype(np.int64), calls.indices.astype(np.int32))
    if setting.groups is not None:
        found["groups"] = digest(*setting.groups)
    return found


def of_files(paths: Iterable[Path | None]) -> list[tuple[str, int, int]]:
    """Each file's place, size and time of change, which are known without reading it."""
    files = (file for path in paths if path is not None for file in (path, *sorted(path.rglob("*"))) if file.is_file())
    return [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    return sorted(name for name in {*one, *other} if one.get(name) != other.get(name))


def moments(screen: Screen) -> Floats:
    """Of the library sizes and the design. Unlike the digests, they survive a new order of the cells."""
    design = screen.cells.design
    return np.concatenate([*design.scaling, *map(design.products, (np.ones(screen.cells.n), *screen.log_totals))])


def same_moments(one: Floats, other: Floats) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=1e-5)
