"""Pseudobulk: the summed gene counts of each target's cells, and of the controls, in each donor or replicate.

The cells are those that a fit would compare. A sum cannot weigh them, so each is on the side where it more likely is.
"""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._arrays import incidence
from .._comparison._comparison import Comparison
from .._comparison._targets import find_targets
from .._messages import logger, some
from .._screen._design import CellTable
from .._screen._pairs import check_size
from .._screen._screen import Screen
from .._types import Indices

#: About this many sums take the memory of one pair's result, in which `check_size` counts.
_SUMS_TO_A_PAIR = 4
#: The columns that the sums have, whatever they are split by.
_OWN_COLUMNS = ("target", "n_cells", "is_control")


def _controls_and_carriers(comparison: Comparison, names: list[str]) -> list[Indices]:
    """The controls that carry none of these targets, followed by each target's called cells."""
    controls = comparison.controls
    n_cells = comparison.screen.cells.n
    targets, _ = find_targets(comparison, names)
    is_control = np.ones(n_cells, bool) if controls.base is None else controls.base.copy()
    carriers = []
    for target in targets:
        called = target.candidates.called
        is_used = controls.used(target.pair_cells, n_cells)
        carriers.append(called if is_used is None else called[is_used[called]])
        is_control[called] = False
    if not is_control.any():
        logger.warning("Every cell has one of these targets, so there are no controls. Name fewer with `target=`.")
    return [np.flatnonzero(is_control), *carriers]


def _members(screen: Screen, cell_sets: list[Indices], labels: list[str], by: list[str]) -> pd.DataFrame:
    """A row for each cell of each set, with the set's label as `target` and the cell's values of the `by` columns."""
    cells = np.concatenate(cell_sets)
    owners = np.repeat(np.arange(len(cell_sets)), [len(cell_set) for cell_set in cell_sets])
    annotations = CellTable(screen.inputs.modalities, screen.cells.rna_rows, screen.cells.grna_rows)
    columns = {"target": pd.Categorical.from_codes(owners, pd.Index(labels))}
    for name in by:
        columns[name] = pd.Categorical(annotations.read(name).iloc[:, 0])[cells]
    return pd.DataFrame(columns)


def _sample_table(sizes: pd.Series, control_label: str) -> pd.DataFrame:
    """The `obs` of the sums, from the number of cells in each sample."""
    keys = list(sizes.index.names)
    samples = sizes.reset_index(name="n_cells")
    samples["is_control"] = samples["target"] == control_label
    for name in keys:
        samples[name] = samples[name].cat.remove_unused_categories()
    samples.index = samples[keys].astype(str).agg(" | ".join, axis=1).to_numpy()
    return samples


def summed_by_sample(comparison: Comparison, names: list[str], by: list[str]) -> AnnData:
    """Samples × genes. A sample is the cells of one target, or the controls, with the same values in `by`."""
    screen = comparison.screen
    controls = comparison.controls
    genes = screen.inputs.genes
    n_rna_cells, n_genes = genes.shape
    control_label = controls.library.control_name if controls.kind == "non-targeting" else "control"
    if taken := [name for name in by if name in _OWN_COLUMNS]:
        raise ValueError(f"The sums have a column {some(taken)} of their own. Give yours another name for `by`.")
    # The controls always have their rows, whether or not they are asked for.
    names = [name for name in dict.fromkeys(names) if name != control_label]

    cell_sets = _controls_and_carriers(comparison, names)
    members = _members(screen, cell_sets, [control_label, *names], by)
    by_sample = members.groupby(list(members), observed=True)
    samples = _sample_table(by_sample.size(), control_label)
    check_size(len(samples) * n_genes // _SUMS_TO_A_PAIR, listed=False, advice="Name fewer with `target=`.")

    rna_rows = np.asarray(screen.cells.rna_rows)[np.concatenate(cell_sets)]
    sample_of_member = incidence(by_sample.ngroup().to_numpy()[:, None], len(samples))
    cell_of_member = incidence(rna_rows[:, None], n_rna_cells)
    sums = genes.sums(sample_of_member.T @ cell_of_member)
    return AnnData(sums.round().astype(np.int64), obs=samples, var=screen.inputs.modalities.rna.var.copy())
