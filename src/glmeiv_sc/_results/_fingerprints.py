"""What a stored thing was made from: a digest of each part of the data.

Results and shards know cells, genes and guides by name, so a new order changes nothing. A checkpoint's chunks know them
by position, so its digests do too.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property, partial
from itertools import product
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
from ._levels import coded_levels

#: What stands in the options for calls that have no name.
A_MATRIX = "(a matrix)"

# The parts of the data, as entries and messages name them.
CELLS = "cells"
GENE_COUNTS = "gene counts"
GUIDE_COUNTS = "guide counts"
GUIDE_TARGETS = "guide targets"
LIBRARY_SIZES = "library sizes"

#: A guide's weight has this many possible values, which are few enough for weighted sums of counts to be exact.
_N_WEIGHTS = 2**24
#: A fit is known by about this many of its scores.
_N_SCORES = 100_000


def _hashes(values: Any) -> Array:
    """A hash of each value, which is the same for all types of numbers, and for all types of text."""
    if pd.api.types.is_numeric_dtype(values):
        # Adding zero turns −0 into 0.
        return pd.util.hash_array(np.asarray(values, float) + 0.0)
    codes, levels = pd.factorize(values)
    # A missing value has the code −1, and so the last label.
    labels = np.array([*map(str, levels), ""], object)
    return pd.util.hash_array(labels, categorize=False)[codes]


def _in_each_type(factor: pd.Series) -> list[pd.Series]:
    """A factor as it is and, if its levels are numbers, as it would be in the other of the types number and text."""
    if pd.api.types.is_numeric_dtype(factor):
        return [factor, factor.astype("category")]
    numbers = pd.to_numeric(factor.astype(object), errors="coerce")
    return [factor, numbers] if numbers.nunique() == factor.nunique() else [factor]


def _row_hashes(*columns: Any) -> Array:
    """A hash of each row. A column may be hashes already."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        hashes = values if values.dtype == np.uint64 else _hashes(values)
        mixed = pd.util.hash_array(mixed + hashes)
    return mixed


def _of_rows(*columns: Any) -> str:
    """A digest of a table that is the same in any order of its rows."""
    return f"{int(_row_hashes(*columns).sum()):016x}"


def _weights(guide_names: pd.Index) -> Floats:
    """A number between 1 and 2 for each name, so that a weighted sum tells which guides a cell has."""
    return 1 + (_hashes(guide_names) % _N_WEIGHTS) / _N_WEIGHTS


def of_each_cell(guides: Counts, names: pd.Index, posterior: Any) -> Array:
    """Ties a cell's guide counts to its posteriors, whatever it is called and whichever other cells are kept."""
    column_numbers = np.arange(1.0, posterior.shape[1] + 1)
    return _row_hashes(guides.weigh(_weights(names)), (posterior != 0) @ column_numbers)


def of_guide_targets(inputs: Inputs) -> str:
    table = inputs.library.table
    return _of_rows(table["grna"], table["element"], table["vector"], table["is_control"])


class _Digests:
    """The digests of an object's parts. Cells are known by their names."""

    def __init__(self, inputs: Inputs, with_genes: bool) -> None:
        self._inputs = inputs
        self._modalities = inputs.modalities
        self._with_genes = with_genes

    @cached_property
    def _grna_cells(self) -> Array:
        return _hashes(self._modalities.grna.obs_names)

    @cached_property
    def _rna_cells(self) -> Array:
        return _hashes(self._modalities.rna.obs_names)

    @cached_property
    def _guide_weights(self) -> Floats:
        return _weights(self._inputs.library.guides)

    def cells(self) -> str:
        of_guides = _of_rows(self._grna_cells)
        return of_guides + _of_rows(self._rna_cells) if self._with_genes else of_guides

    def guide_counts(self) -> str:
        return _of_rows(self._grna_cells, self._inputs.guides.weigh(self._guide_weights))

    def gene_counts(self) -> str:
        """An edit shows in the sums of its cells and genes, which spares a pass over the counts."""
        totals = self._inputs.genes.totals
        by_cell = _of_rows(self._rna_cells, totals.row_sums.astype(np.float32), totals.row_detected)
        genes = self._modalities.rna.var_names
        by_gene = _of_rows(genes, totals.column_sums.astype(np.float32), totals.column_detected)
        return by_cell + by_gene

    def library_sizes(self) -> str:
        gene_depth = self._inputs.gene_depth
        _, totals = self._inputs.recorded_totals or ("", gene_depth)
        of_guides = _of_rows(self._grna_cells, self._inputs.grna_depth.astype(np.float32))
        of_genes = _of_rows(self._rna_cells, gene_depth.astype(np.float32), totals.astype(np.float32))
        return of_guides + of_genes

    def columns(self, names: Iterable[str], factors: Collection[str] = (), stored: str | None = None) -> str:
        """Of some annotations, in the cells that all of the modalities in use have.

        Lane 2 is the same level as a number and as text, so a `stored` digest may have the `factors` as either.
        """
        grna = self._modalities.grna
        grna_rows = np.arange(grna.n_obs)
        rna_rows = None
        if self._with_genes:
            in_rna = positions(self._modalities.rna.obs_names, grna.obs_names, "the genes")
            grna_rows = np.flatnonzero(in_rna >= 0)
            rna_rows = in_rna[grna_rows]
        table = CellTable(self._modalities, rna_rows, grna_rows)
        frames = [table.find(name) for name in names]
        columns = [values for frame in frames if frame is not None for _, values in frame.items()]
        cells = self._grna_cells[grna_rows]
        present = _of_rows(cells, *columns)
        if stored is None or stored == present:
            return present
        forms = [_in_each_type(values) if values.name in factors else [values] for values in columns]
        return stored if any(_of_rows(cells, *choice) == stored for choice in product(*forms)) else present

    def calls(self, name: str | None) -> str:
        return _of_rows(self._grna_cells, self._inputs.calls(name) @ self._guide_weights)

    def fit(self, key: str) -> str:
        """Of the stored fit that a result is drawn from, which may have gone since."""
        entry = self._modalities.data.uns.get(key, {})
        pairs = entry.get("matrices", entry.get("results", {}))
        z = np.asarray(pairs.get("z", ()), float)
        step = z.size // _N_SCORES + 1
        return digest(z.shape, z.ravel()[::step].astype(np.float32))


def parts(
    inputs: Inputs, params: Mapping[str, Any], with_genes: bool, stored: Mapping[str, str]
) -> dict[str, Callable[[], str]]:
    """Each part of the data that a result with these options rests on, and the function that takes its digest.

    `stored` has the digests that these are to be compared with, if any.
    """
    digests = _Digests(inputs, with_genes)
    covariates = variables(params.get("covariates"))
    factors = [name for name in covariates if coded_levels(params, name)]
    takers: dict[str, Callable[[], str]] = {
        CELLS: digests.cells,
        GUIDE_COUNTS: digests.guide_counts,
        GUIDE_TARGETS: partial(of_guide_targets, inputs),
        "covariates": partial(digests.columns, covariates, factors, stored.get("covariates")),
    }
    if with_genes:
        takers[GENE_COUNTS] = digests.gene_counts
        takers[LIBRARY_SIZES] = digests.library_sizes
    if groups := [params[name] for name in ("groupby", "replicate") if params.get(name)]:
        takers["groups"] = partial(digests.columns, groups, groups, stored.get("groups"))
    if params.get("phenotypes"):
        takers["phenotypes"] = partial(digests.columns, params["phenotypes"])
    calls = params.get("calls")
    reference = params.get("reference")
    uses_calls = params.get("method") == "assigned_regression" or calls or reference
    if uses_calls and calls != A_MATRIX:
        takers["calls"] = partial(digests.calls, calls)
    if reference not in (None, A_MATRIX, "fraction"):
        takers["reference calls"] = partial(digests.calls, reference)
    if compared := params.get("compared_calls"):
        takers["compared calls"] = lambda: "".join(map(digests.calls, compared))
    if "fit" in params:
        takers["fit"] = partial(digests.fit, params["fit"])
    return takers


def made_from(inputs: Inputs, params: Mapping[str, Any], *, with_genes: bool = True) -> dict[str, str]:
    """The digests that are stored with a result."""
    return {name: take() for name, take in parts(inputs, params, with_genes, stored={}).items()}


def of_run(setting: Setting, pairs: Pairs | Grid) -> dict[str, str]:
    """The digests of a checkpoint, which depend on the order of the cells, the genes and the guides."""
    screen = setting.screen
    cells = screen.cells
    inputs = screen.inputs
    design = [cells.design.batch, cells.design.others] if cells.is_wide else [cells.design.dense().values]
    digests = {
        GUIDE_COUNTS: digest(inputs.guides.totals.checksum, inputs.library.guides.tolist()),
        GUIDE_TARGETS: digest(inputs.library.targets, inputs.library.controls),
        GENE_COUNTS: digest(inputs.genes.totals.checksum, inputs.modalities.rna.var_names.tolist()),
        "cells and design": digest(cells.rna_rows, cells.grna_rows, *(block.astype(np.float32) for block in design)),
        LIBRARY_SIZES: digest(*(offset.astype(np.float32) for offset in screen.log_totals)),
        "pairs": digest(*pairs.names()),
    }
    if setting.method.is_on_calls:
        calls = given_calls(setting).chances
        digests["calls"] = digest(calls.indptr.astype(np.int64), calls.indices.astype(np.int32))
    if setting.groups is not None:
        digests["groups"] = digest(setting.groups.names, setting.groups.codes)
    return digests


def differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    """The names whose values differ, or that only one of the two has."""
    return sorted(name for name in {*one, *other} if one.get(name) != other.get(name))


def moments(screen: Screen) -> Floats:
    """The design's scaling, and its products with a constant and with each log library size.

    Unlike the digests of a checkpoint, these survive a new order of the cells. They follow the order of a factor's
    levels, so they are compared on a screen `with_fitted_levels`.
    """
    design = screen.cells.design
    vectors = np.ones(screen.cells.n), *screen.log_totals
    products = [design.products(vector) for vector in vectors]
    return np.concatenate([*design.scaling, *products])


def same_moments(one: Floats, other: Floats) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=1e-5)
