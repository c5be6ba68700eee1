"""Screens whose cells have labels, and no guide counts."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._arrays import categorical, incidence
from .._messages import logger, near_matches, some
from .._public import public
from .._results._assignments import write_labels
from .._results._entries import is_backed
from .._screen._assignments import Slots, cell_labels
from .._screen._counts import Counts
from .._screen._guides import LABELS_KEY, TABLE_KEY, as_text
from .._screen._labels import NO_CALL
from .._screen._library import Library
from .._screen._modalities import GENE_ALIASES, Modalities, assemble, shallow_modality
from .._screen._spellings import is_spelled_as_control, known_parts
from .._screen._tables import plain_header
from .._types import Names
from ..pp._targets import GuideTable, read_guides, set_targets
from ._features import make_names_unique

_LIKELY = re.compile(r"perturbation|(target_?)?gene(_?target|_name)?|target|(guide|s?grna|sgid)\w*|feature_call")
# A plus beside an underscore is a strand, as in `AARS_+_70323441`.
_JOINERS = re.compile(r"\s*(?:[|;]|(?<=[^_\s])\s*\+(?=\s*[^_\s]))\s*")


def likely_labels(obs: pd.DataFrame) -> list[str]:
    """The columns that look like labels, the likeliest first."""
    scores = {}
    for name, values in obs.items():
        if not pd.api.types.is_numeric_dtype(values) and 1 < len(levels := values.unique()) <= len(obs) / 2:
            has_controls = any(map(is_spelled_as_control, as_text(levels[:5000])))
            scores[str(name)] = 1.5 * bool(_LIKELY.fullmatch(plain_header(name))) + has_controls
    return sorted((name for name, score in scores.items() if score), key=lambda name: -scores[name])


def look_like_genes(adata: AnnData) -> bool:
    """A cell's guide UMIs lie in a few guides, and a guide's in a few cells."""
    if adata.X is None:
        return False
    first = Counts(adata, None, name="gene", option="layer").block(
        np.arange(min(adata.n_obs, 300)), np.arange(adata.n_vars)
    )
    first = abs(first.astype(float))
    sums, squares = (np.ravel(own.sum(axis=0)) + 1e-12 for own in (first, first.power(2)))
    if adata.n_vars >= 100 and np.average(sums**2 / squares, weights=sums) > 0.3 * first.shape[0]:
        return True
    top = sum(np.sort(row)[-3:].sum() for row in np.split(first.data, first.indptr[1:-1]))
    return bool(likely_labels(adata.obs) and top < 0.5 * sums.sum())


def _parts(label: str, is_whole: Callable[[str], bool], names: Collection[str]) -> list[str]:
    """`_` and `,` also occur within names, so they join only what is known apart."""

    def is_known(part: str) -> bool:
        return is_whole(part) or is_spelled_as_control(part, names.__contains__) or (len(part) > 1 and part in names)

    def split(piece: str) -> list[str]:
        return known_parts(piece, lambda part: is_known(part) and (part != piece or is_one(piece))) or [piece]

    def is_one(piece: str) -> bool:
        return is_whole(piece) or is_spelled_as_control(piece, names.__contains__)

    pieces = [label] if is_whole(label) else _JOINERS.split(label)
    kept = (piece for piece in pieces if is_whole(piece) or not NO_CALL.fullmatch(piece))
    return list(dict.fromkeys(part for piece in kept for part in split(piece)))


def labelled_screen(
    genes: AnnData, labels: pd.Series, source: str, targets: GuideTable | None, control_label: Names
) -> MuData:
    given = [control_label] if isinstance(control_label, str) else list(control_label or ())
    codes, levels = pd.factorize(labels)
    texts = [text.strip() for text in as_text(levels)]
    listed = set() if targets is None else {own for own in read_guides(targets)["grna"] if not NO_CALL.fullmatch(own)}
    whole = {*given, *listed}
    measured = {
        *genes.var_names,
        *(name for key in GENE_ALIASES if key in genes.var for name in as_text(genes.var[key])),
    }
    names = measured | {piece for text in texts for piece in _JOINERS.split(text)}
    parts = [_parts(text, lambda name: name in whole or (name in measured and name != "NA"), names) for text in texts]
    guides = pd.Index(sorted({name for own in parts for name in own}), dtype=object)
    if len(guides) < 2 or len(guides) > len(labels) / 2:
        raise ValueError(
            f"{source!r} has {len(guides):,} labels in {len(labels):,} cells. Name the column of perturbations."
        )
    calls = incidence([*map(guides.get_indexer, parts), ()], len(guides)).astype(np.int8)[codes]
    var = pd.DataFrame({"target": categorical(np.arange(len(guides)), guides)}, guides.astype(str))
    grna = AnnData(calls, pd.DataFrame(index=genes.obs_names), var, {LABELS_KEY: source})
    if targets is not None:
        set_targets(grna, targets)
    # A MuData wants every feature to have a name of its own, and labels are often genes.
    grna.var["name"] = np.asarray(guides, object)
    grna.var_names = [f"{name} (label)" if name in genes.var_names else name for name in guides]
    if TABLE_KEY in grna.uns:
        grna.uns[TABLE_KEY]["grna"] = np.asarray(grna.var_names, object)[
            guides.get_indexer(grna.uns[TABLE_KEY]["grna"])
        ]
    library = Library.read(Modalities(assemble({"rna": genes, "grna": grna}), "rna", "grna"), None, given or None)
    if given:
        grna.var["targeting"] = ~library.is_control
    # A control beside a target only fills the vector.
    has_target = calls @ (~library.is_control).astype(int) > 0
    calls.data[has_target.repeat(np.diff(calls.indptr)) & library.is_control[calls.indices]] = 0
    calls.eliminate_zeros()
    grna.X = calls
    mdata = assemble({"rna": genes, "grna": grna[:, calls.getnnz(axis=0) > 0].copy()})
    found = cell_labels(mdata["grna"].X, Library.read(Modalities(mdata, "rna", "grna")))
    write_labels(mdata, "grna", Slots(), found)
    none, single, multiple = np.bincount(np.minimum(found["n_guides"], 2), minlength=3)
    logger.info(f"{source!r} gives {single:,} cells one label, {multiple:,} several and {none:,} none.")
    return mdata


@public
def from_labels(
    adata: AnnData, column: str, *, targets: GuideTable | None = None, control_label: Names = None
) -> MuData:
    """Make a screen of cells that have labels and no guide counts, as most published ones do.

    The labels are taken as certain. A cell without one takes no part in a fit.

    Parameters
    ----------
    adata
        The genes' counts, in memory or backed. They are not copied.
    column
        The `obs` column of labels. `+`, `|` and `;` join a double's, and so does `_` between names that are labels or
        genes. A control beside a target, as in `KLF1+ctrl`, is dropped.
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
    if column not in adata.obs:
        hint = f" {some(likely, 3)} look like labels." if (likely := likely_labels(adata.obs)) else ""
        raise ValueError(f"The labels {column!r} are no `obs` column{near_matches(column, adata.obs)}.{hint}")
    return labelled_screen(own_genes_of(adata), adata.obs[column], column, targets, control_label)


def own_genes_of(adata: AnnData) -> AnnData:
    """With annotations that can be changed, unless that would load a view of a file."""
    if adata.is_view and is_backed(adata):
        return adata
    genes = adata.copy() if adata.is_view else shallow_modality(adata)
    make_names_unique(genes, "gene_symbols")
    return genes
