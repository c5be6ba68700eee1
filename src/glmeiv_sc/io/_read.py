"""Recognising a screen's layout."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import pandas as pd
from mudata import MuData

from .._messages import logger, some
from .._public import public
from .._results._entries import is_backed
from .._screen._counts import is_on_disk
from .._screen._guides import TARGET_KEYS
from .._screen._modalities import GENE_TYPE, GUIDE_TYPE, assemble, feature_types, find_modality, shallow_modality
from .._types import Names
from ..pp._targets import GuideTable, match_guides, read_guides, set_targets
from ._cellranger import Paths, read_10x, read_features
from ._features import split_features
from ._guide_table import as_in, read_guide_table
from ._labelled import from_labels, labelled_screen, likely_labels, look_like_genes, own_genes_of
from ._matrix_market import PathLike
from ._objects import quiet_libraries, read_saved
from ._parse import is_parse_folder, read_parse
from ._zarr import is_zarr


@public
def read(
    path: Paths,
    *,
    backed: bool = False,
    targets: GuideTable | None = None,
    grna_type: str | None = None,
    labels: str | None = None,
    guides: PathLike | None = None,
    control_label: Names = None,
) -> MuData:
    """Read a screen in any layout that this package knows.

    Parameters
    ----------
    path
        An `.h5mu` file or zarr store; an `.h5ad` file with `feature_types`, or of guides alone; whatever
        `read_10x` takes; or the two folders of `read_parse`, genes first. With `labels` or `guides`, the genes alone.
    backed
        Leave the count matrices of an `.h5mu`, `.h5ad` or zarr screen on disk, to be read a block at a time.
    targets, grna_type
        As in `read_10x`.
    labels, control_label
        For a screen without guide counts: the `obs` column of labels, and those of the controls. See `from_labels`.
    guides
        A second file, with the guide counts: an `.h5ad` file, a Cell Ranger matrix, a table of cells by guides, or a
        table with a row for each cell and guide, and its UMIs.

    Examples
    --------
    >>> gs.io.write(fitted, "screen.h5mu")
    >>> mdata = gs.io.read("screen.h5mu", backed=True)
    """
    if control_label is not None and labels is None and guides is None:
        raise ValueError("`control_label` is read only with `labels`. For guides, give it to each tool.")
    return read_screen(path, Reading(backed, targets, grna_type, labels, guides, control_label))


class Reading(NamedTuple):
    """The options of `read`, and what the command line knows besides."""

    backed: bool
    targets: GuideTable | None = None
    grna_type: str | None = None
    labels: str | None = None
    guides: PathLike | None = None
    control_label: Names = None
    grna_mod: str | None = None
    #: Whether an AnnData whose features have no types is guides, unless it looks like genes.
    expects_guides: bool = False
    #: Whether a backed zarr store could be saved over, which the command line never does.
    hold: bool = True


def _is_saved(path: Path) -> bool:
    return path.suffix in (".h5mu", ".h5ad") or is_zarr(path)


def _features(path: Paths, how: Reading, kind: str) -> ad.AnnData:
    """The genes of a file, or its guides, where another file or a column has the rest."""
    path = path[0] if isinstance(path, list) and len(path) == 1 else path
    found = (
        read_saved(path, how.backed, how.hold) if isinstance(path, Path) and _is_saved(path) else read_features(path)
    )
    if isinstance(found, MuData):
        adata = found.mod[find_modality(found, "rna_mod" if kind == GENE_TYPE else "grna_mod", None)]
        adata.obs = adata.obs.join(found.obs.drop(columns=list(adata.obs), errors="ignore"))
        return adata
    own = how.grna_type if kind == GUIDE_TYPE and how.grna_type else kind
    if own in feature_types(found) != {own}:
        return shallow_modality(found[:, (found.var["feature_types"] == own).to_numpy()]).copy()
    return found


def _read_apart(path: Paths, how: Reading) -> MuData:
    genes = own_genes_of(_features(path, how, GENE_TYPE))
    if how.guides is None:
        return from_labels(genes, str(how.labels), targets=how.targets, control_label=how.control_label)
    if how.labels is not None:
        raise ValueError("Give `labels` or `guides`, not both. Guide counts are the better evidence.")
    if not genes.obs_names.is_unique:
        raise ValueError("The genes' cell names repeat, so no guides can be matched. Add the sample to each barcode.")
    source = Path(how.guides)
    source = source.parent if ".mtx" in source.suffixes else source
    if source.is_dir() or source.suffix == ".h5" or _is_saved(source):
        grna = _features(source, how._replace(backed=False), GUIDE_TYPE)
    else:
        grna = read_guide_table(source, genes.obs_names)
    if isinstance(grna, pd.Series):
        return labelled_screen(genes, grna, source.name, how.targets, how.control_label)
    grna.obs_names = as_in(genes.obs_names, grna.obs_names)
    grna.var["feature_types"] = GUIDE_TYPE
    if how.targets is not None:
        set_targets(grna, how.targets)
    return assemble({"rna": genes, "grna": grna[grna.obs_names.isin(genes.obs_names)].copy()})


def _from_anndata(adata: ad.AnnData, how: Reading) -> MuData:
    """All features together, or the guides alone."""
    types, listed = feature_types(adata), 0
    is_guides = any(key in adata.var for key in TARGET_KEYS) or (how.expects_guides and not look_like_genes(adata))
    if how.targets is not None:
        # The table tells guides from genes, so it is all guides only if it lists most features.
        listed = match_guides(adata.var, read_guides(how.targets)).nunique()
        is_guides = listed > adata.n_vars / 2
    if types == {GUIDE_TYPE} or (not types and is_guides):
        logger.info(f"Taking all {adata.n_vars:,} features as guides.")
        if how.targets is not None:
            set_targets(adata, how.targets)
        return assemble({"grna": adata})
    likely = likely_labels(adata.obs) if types <= {GENE_TYPE} and not listed and not how.grna_type else []
    if likely:
        others = f" Other likely columns: {some(likely[1:], 3)}." if likely[1:] else ""
        raise ValueError(
            f"The file has genes and no guide counts. Its column {likely[0]!r} looks like each cell's perturbation: "
            f"pass `labels={likely[0]!r}`, or name a file of guide counts with `guides=`.{others}"
        )
    whole = shallow_modality(adata, lambda _, own: own[:] if is_on_disk(own) else own) if is_backed(adata) else adata
    return split_features(whole, grna_type=how.grna_type, targets=how.targets)


def read_screen(path: Paths, how: Reading) -> MuData:
    given = path.values() if isinstance(path, Mapping) else [path] if isinstance(path, str | os.PathLike) else path
    paths = [Path(own) for own in given]
    if missing := [own for own in (*paths, how.guides) if own is not None and not Path(own).exists()]:
        raise FileNotFoundError(f"There is no file or folder {missing[0]}.")
    if len(paths) > 1 and any(map(_is_saved, paths)):
        raise ValueError(
            "Only Cell Ranger samples are joined on reading. Join saved screens with "
            '`mudata.concat(screens, merge="same")`, which keeps the guides\' targets.'
        )
    if how.labels is not None or how.guides is not None:
        with quiet_libraries():
            return _read_apart(path if isinstance(path, Mapping) else paths, how)
    if any(map(is_parse_folder, paths)):
        if len(paths) != 2:
            raise ValueError("A Parse screen is two folders: the genes' and then the guides'.")
        return read_parse(*paths, targets=how.targets)
    if not any(map(_is_saved, paths)):
        runs = path if isinstance(path, Mapping) else paths[0] if len(paths) == 1 else paths
        return read_10x(runs, targets=how.targets, grna_type=how.grna_type)
    if isinstance(saved := read_saved(paths[0], how.backed, how.hold), ad.AnnData):
        return _from_anndata(saved, how)
    if how.targets is not None:
        set_targets(saved, how.targets, grna_mod=how.grna_mod)
    return saved
