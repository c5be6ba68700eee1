"""Screens whose cells have labels, and no guide counts."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from .._arrays import categorical, incidence
from .._messages import logger, near_matches, some
from .._public import public
from .._results._assignments import write_labels
from .._results._holder import is_backed
from .._screen._assignments import Slots, cell_labels
from .._screen._counts import Counts
from .._screen._grammar import split_labels
from .._screen._guide_table import GuideTable, read_guides
from .._screen._guides import LABEL_SUFFIX, LABELS_KEY, TABLE_KEY, as_list, as_text
from .._screen._library import Library
from .._screen._modalities import GENE_ALIASES, Modalities, assemble, shallow_modality
from .._screen._spellings import NO_CALL, is_spelled_as_control
from .._screen._tables import plain_header
from .._types import Labels, Marks, Names
from ..pp._targets import set_targets
from ._features import make_names_unique

_OF_TARGETS = re.compile(r"(perturbation|perturbed_?gene|target_?gene|gene_?target|gene|target)(_?(name|symbol))?s?")
_OF_GUIDES = re.compile(r"(guide|s?grna|sgid)\w*|feature_call")
#: Controls are looked for among this many of a column's labels.
_N_SAMPLED_LABELS = 5000
#: With fewer features than this, even a guide may be in many of the cells.
_LEAST_GENES = 100


def likely_labels(obs: pd.DataFrame) -> list[str]:
    """The columns that look like labels, the likeliest first.

    Best is a telling name together with a control's label. After that, targets come before guides.
    """
    signs = {}
    for name, values in obs.items():
        if pd.api.types.is_numeric_dtype(values):
            continue
        levels = values.unique()
        if 1 < len(levels) <= len(obs) / 2:
            of_targets = _OF_TARGETS.fullmatch(plain_header(name)) is not None
            of_guides = _OF_GUIDES.fullmatch(plain_header(name)) is not None
            has_controls = any(map(is_spelled_as_control, as_text(levels[:_N_SAMPLED_LABELS])))
            if of_targets or of_guides or has_controls:
                # Two levels may only say whether a cell is perturbed.
                signs[str(name)] = (len(levels) > 2, has_controls and (of_targets or of_guides), of_targets, of_guides)
    return sorted(signs, key=lambda name: signs[name], reverse=True)


def look_like_genes(adata: AnnData) -> bool:
    """Tell genes from guides: a guide's UMIs lie in a few cells, and a cell's guide UMIs in a few guides."""
    if adata.X is None:
        return False
    cells = abs(Counts(adata, None, name="gene", option="layer").first_cells().astype(float))
    sums = np.ravel(cells.sum(axis=0)) + 1e-12
    squares = np.ravel(cells.power(2).sum(axis=0)) + 1e-12
    # (Σy)² / Σy² is the effective number of cells that a feature's UMIs lie in.
    n_effective_cells = np.average(sums**2 / squares, weights=sums)
    if adata.n_vars >= _LEAST_GENES and n_effective_cells > 0.3 * cells.shape[0]:
        return True
    in_top_three = sum(np.sort(row)[-3:].sum() for row in np.split(cells.data, cells.indptr[1:-1]))
    return bool(likely_labels(adata.obs) and in_top_three < 0.5 * sums.sum())


def _split_labels(
    labels: list[str], genes: AnnData, targets: GuideTable | None, controls: list[str]
) -> list[list[str]]:
    listed = set()
    if targets is not None:
        table = read_guides(targets, pd.DataFrame(index=labels))
        listed = {guide for guide in table["grna"] if not NO_CALL.fullmatch(guide)}
    measured = set(genes.var_names)
    for key in GENE_ALIASES:
        if key in genes.var:
            measured.update(as_text(genes.var[key]))
    return split_labels(labels, genes=measured - {""}, listed=listed, controls=controls)


def _name_apart_from_genes(grna: AnnData, guides: pd.Index, genes: AnnData) -> None:
    """A MuData wants every feature to have a name of its own, and labels are often genes."""
    grna.var["name"] = np.asarray(guides, object)
    grna.var_names = [name + LABEL_SUFFIX if name in genes.var_names else name for name in guides]
    if TABLE_KEY in grna.uns:
        table = grna.uns[TABLE_KEY]
        table["grna"] = np.asarray(grna.var_names, object)[guides.get_indexer(table["grna"])]


def _drop_fillers(calls: sparse.csr_matrix, is_control: Marks) -> None:
    """Remove, in place, the call of a control beside a target, since it only fills the vector."""
    has_target = calls @ (~is_control).astype(int) > 0
    is_filler = has_target.repeat(np.diff(calls.indptr)) & is_control[calls.indices]
    calls.data[is_filler] = 0
    calls.eliminate_zeros()


def _library_of(mdata: MuData, control_label: Names = None) -> Library:
    return Library.read(Modalities(mdata, rna_mod="rna", grna_mod="grna"), control_label=control_label)


def labelled_screen(
    genes: AnnData, labels: pd.Series, source: str, targets: GuideTable | None, control_label: Labels
) -> MuData:
    """A screen whose guide modality has a column of 0 and 1 for each perturbation. `source` names the labels."""
    controls = as_list(control_label)
    codes, levels = pd.factorize(labels)
    names_by_level = _split_labels([level.strip() for level in as_text(levels)], genes, targets, controls)
    guides = pd.Index(sorted({name for names in names_by_level for name in names}), dtype=object)
    if len(guides) < 2 or len(guides) > len(labels) / 2:
        raise ValueError(
            f"{source!r} has {len(guides):,} labels in {len(labels):,} cells. Name the column of perturbations."
        )
    # A cell without a label has the code -1, and so gets the empty row at the end.
    calls_by_level = incidence([*map(guides.get_indexer, names_by_level), ()], len(guides))
    calls = calls_by_level.astype(np.int8)[codes]

    var = pd.DataFrame({"target": categorical(np.arange(len(guides)), guides)}, index=guides.astype(str))
    obs = pd.DataFrame({LABELS_KEY: True}, index=genes.obs_names)
    grna = AnnData(calls, obs=obs, var=var, uns={LABELS_KEY: source})
    if targets is not None:
        set_targets(grna, targets)
    _name_apart_from_genes(grna, guides, genes)

    is_control = _library_of(assemble({"rna": genes, "grna": grna}), controls or None).is_control
    if controls:
        grna.var["targeting"] = ~is_control
    _drop_fillers(calls, is_control)
    grna.X = calls
    mdata = assemble({"rna": genes, "grna": grna[:, calls.getnnz(axis=0) > 0].copy()})

    columns = cell_labels(mdata["grna"].X, _library_of(mdata))
    write_labels(mdata, "grna", Slots(), columns)
    n_none, n_single, n_multiple = np.bincount(np.minimum(columns["n_guides"], 2), minlength=3)
    logger.info(f"{source!r} gives {n_single:,} cells one label, {n_multiple:,} several and {n_none:,} none.")
    return mdata


@public
def from_labels(
    adata: AnnData, column: str, *, targets: GuideTable | None = None, control_label: Labels = None
) -> MuData:
    """Make a screen of cells that have labels and no guide counts, as most published ones do.

    The labels are taken as certain. A cell without one takes no part in a fit.

    Parameters
    ----------
    adata
        The genes' counts, in memory, backed or opened lazily. They are not copied.
    column
        The `obs` column of labels. `|` and `;` join a double's. So do `+`, `,`, `--` and `_`, between names that are
        labels, genes or in `targets`. A control beside a target, as in `KLF1+ctrl`, is dropped.
    targets
        If the labels are guides: anything that `pp.set_targets` takes.
    control_label
        The label, or labels, of the controls. By default, `control`, `non-targeting` and their usual spellings.

    Returns
    -------
    `rna`, and `grna` with a column of 0 and 1 for each label. One that is also a gene has ` (label)` after its name
    there, but not as a target.

    Examples
    --------
    >>> genes = fitted["rna"].copy()
    >>> genes.obs["perturbation"] = np.resize(["control", "gene_0", "gene_1", "gene_0+gene_1"], genes.n_obs)
    >>> list(gs.io.from_labels(genes, "perturbation")["grna"].var_names)
    ['control', 'gene_0 (label)', 'gene_1 (label)']
    """
    if not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData of genes, not {type(adata).__name__}. Pass the gene modality.")
    genes = editable_genes(adata)
    if column not in genes.obs:
        likely = likely_labels(genes.obs)
        hint = f" {some(likely, 3)} look like labels." if likely else ""
        raise ValueError(f"The labels {column!r} are no `obs` column{near_matches(column, genes.obs)}.{hint}")
    return labelled_screen(genes, genes.obs[column], column, targets, control_label)


def editable_genes(adata: AnnData) -> AnnData:
    """The genes with annotations that can be changed, unless that would load a view of a file."""
    if adata.is_view and is_backed(adata):
        return adata
    genes = shallow_modality(adata.copy() if adata.is_view else adata)
    make_names_unique(genes, "gene_symbols")
    return genes
