"""What a stored thing was made from: a digest of each part of the data, in entries, shards and checkpoints alike."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._analysis._evidence import given_calls
from .._analysis._records import Setting
from .._arrays import digest
from .._screen._inputs import Inputs
from .._screen._pairs import Grid, Pairs
from .._screen._screen import Screen
from .._types import Floats


def of_counts(inputs: Inputs, *, with_genes: bool = False) -> dict[str, str]:
    library = inputs.library
    parts = {
        "guide counts": digest(inputs.guides.totals.checksum, library.guides.tolist()),
        "guide targets": digest(library.targets, library.controls),
    }
    if with_genes:
        parts["gene counts"] = digest(inputs.genes.totals.checksum, inputs.modalities.rna.var_names.tolist())
    return parts


def of_run(setting: Setting, pairs: Pairs | Grid | None = None) -> dict[str, str]:
    screen, cells = setting.screen, setting.screen.cells
    design = (cells.design.batch, cells.design.others) if cells.is_wide else (cells.design.dense().values,)
    parts = of_counts(screen.inputs, with_genes=True) | {
        "cells and design": digest(cells.rna_rows, cells.grna_rows, *(part.astype(np.float32) for part in design)),
        "library sizes": digest(*(offset.astype(np.float32) for offset in screen.log_totals)),
    }
    if setting.method.name == "assigned_regression":
        calls = given_calls(setting).chances
        parts["calls"] = digest(calls.indptr.astype(np.int64), calls.indices.astype(np.int32))
    if setting.groups is not None:
        parts["groups"] = digest(*setting.groups)
    return parts if pairs is None else parts | {"pairs": digest(*pairs.names())}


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
