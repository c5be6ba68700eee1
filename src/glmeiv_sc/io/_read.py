"""Recognising a screen's layout."""

import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import anndata as ad
import pandas as pd
from mudata import MuData

from .._messages import logger, some
from .._public import public
from .._results._holder import is_backed, matrices_on_disk
from .._runtime._files import is_zarr
from .._runtime._protected import note_input, stamp_of
from .._screen._guide_table import GuideTable, match_guides, read_guides
from .._screen._guides import ID_KEYS, NAME_KEYS, TARGET_KEYS
from .._screen._modalities import GENE_TYPE, GUIDE_TYPE, assemble, feature_types, find_modality
from .._screen._sorting import sort_in
from .._screen._tables import MissingColumnsError
from .._types import Labels
from ..pp._targets import set_targets
from ._barcodes import Cells
from ._cellranger import Paths, is_table, name_samples, read_10x, read_features
from ._features import split_features
from ._guide_files import Guides, join_lanes, matrix_on_cells, read_guide_table
from ._labelled import editable_genes, from_labels, labelled_screen, likely_labels, look_like_genes
from ._lazy import lazy_modality, loaded_modality
from ._matching import check_targets_agree
from ._objects import quiet_libraries, read_saved
from ._parse import is_parse_folder, read_parse
from ._rows import open_table
from ._samples import join_genes, join_screens

T = TypeVar("T")


@public
def read(
    path: Paths,
    *,
    backed: bool = False,
    targets: GuideTable | None = None,
    grna_type: str | None = None,
    labels: str | None = None,
    guides: Paths | None = None,
    control_label: Labels = None,
    scratch: str | os.PathLike[str] | None = None,
) -> MuData:
    """Read a screen in any layout that this package knows.

    Parameters
    ----------
    path
        An `.h5mu` file or zarr store; an `.h5ad` file with `feature_types`, or of guides alone; whatever
        `read_10x` takes; or the two folders of `read_parse`, genes first. With `labels` or `guides`, the genes alone.
        A list of files is one screen, in which each file is a sample. A dict names the samples.
    backed
        Leave the count matrices of `.h5mu`, `.h5ad` and zarr files on disk, to be read a block at a time. The
        gene counts of a screen that was saved with `counts=False` always stay there.
    targets, grna_type
        As in `read_10x`.
    labels, control_label
        For a screen without guide counts: the `obs` column of labels, and those of the controls. See `from_labels`.
    guides
        A second file, with the guide counts: an `.h5ad` file, a Cell Ranger matrix, a table of cells by guides, or a
        table with a row for each cell and guide, and its UMIs. Or a list or dict of such files, one for each lane.
    scratch
        A folder for the copy of counts on disk that a large fit sorts by gene. Later fits and tools find it there. By
        default, the one that the variable `GLMEIV_SC_SCRATCH` names, or else a checkpoint's, or a temporary file.

    Returns
    -------
    The screen. From several files, it has the genes that all of them have and the guides that any has.
    `obs["sample"]` names each cell's file, and the cell's name begins with that.

    Examples
    --------
    >>> gs.io.write(fitted, "screen.h5mu")
    >>> mdata = gs.io.read("screen.h5mu", backed=True)
    """
    if control_label is not None and labels is None and guides is None:
        raise ValueError("`control_label` is read only with `labels`. For guides, give it to each tool.")
    options = Reading(
        backed=backed, targets=targets, grna_type=grna_type, labels=labels, guides=guides, control_label=control_label
    )
    mdata = read_screen(path, options)
    if scratch is not None:
        for matrix in matrices_on_disk(mdata):
            sort_in(Path(scratch).expanduser().resolve(), matrix)
    return mdata


class Reading(NamedTuple):
    """The options of `read`, and what the command line knows besides."""

    backed: bool
    targets: GuideTable | None = None
    grna_type: str | None = None
    labels: str | None = None
    guides: Paths | None = None
    control_label: Labels = None
    rna_mod: str | None = None
    grna_mod: str | None = None
    #: Whether an AnnData whose features have no types is guides, unless it looks like genes.
    expects_guides: bool = False
    #: Whether a backed zarr store could be saved over, which the command line never does.
    hold: bool = True


def _is_saved(path: Path) -> bool:
    return path.suffix in (".h5mu", ".h5ad") or is_zarr(path)


def _read_kind(path: Paths, options: Reading, kind: str, known_cells: Collection[str] = ()) -> ad.AnnData:
    """The genes of a file, or its guides, where another file or a column has the rest."""
    if isinstance(path, Path) and _is_saved(path):
        contents = read_saved(path, backed=options.backed, hold=options.hold)
        if isinstance(contents, MuData):
            # Only one of its modalities is taken, so the screen must not be saved over it.
            note_input(path)
    else:
        contents = read_features(path, known_cells)
    if isinstance(contents, MuData):
        option = "rna_mod" if kind == GENE_TYPE else "grna_mod"
        adata = contents.mod[find_modality(contents, option, None)]
        adata.obs = adata.obs.join(contents.obs.drop(columns=list(adata.obs), errors="ignore"))
        return adata
    wanted_type = options.grna_type if kind == GUIDE_TYPE and options.grna_type else kind
    types = feature_types(contents)
    if wanted_type in types and len(types) > 1:
        is_wanted = (contents.var["feature_types"] == wanted_type).to_numpy()
        return lazy_modality(contents)[:, is_wanted].copy()
    return contents


def _saved_samples(path: Paths) -> dict[str, Path] | None:
    """The files by sample, if they are several saved objects or have been given names."""
    paths = _list_paths(path)
    if isinstance(path, str | os.PathLike) or not any(map(_is_saved, paths)):
        return None
    if others := [entry for entry in paths if not _is_saved(entry)]:
        raise ValueError(
            f"The list mixes saved objects with files of another kind: {some(others)}. Read those with `gs.io.read`, "
            "and save them with `gs.io.write` first."
        )
    is_repeat = pd.Series(map(stamp_of, paths)).duplicated()
    if is_repeat.any():
        raise ValueError(f"The list has the file {paths[is_repeat.argmax()]} twice. Name each file once.")
    names = [str(name) for name in (path if isinstance(path, Mapping) else name_samples(paths))]
    if len(set(names)) < len(names):
        raise ValueError(f"Two of the samples {some(names)} have the same name.")
    return dict(zip(names, paths, strict=True))


def _read_each(files: Mapping[str, Path], read_one: Callable[[Path], T]) -> dict[str, T]:
    contents = {name: read_one(file) for name, file in files.items()}
    for file in files.values():
        # It is only a part of the screen, which must not be saved over it.
        note_input(file)
    return contents


def _read_genes(path: Paths, options: Reading) -> ad.AnnData:
    files = _saved_samples(path)
    if files is None:
        return _read_kind(path, options, GENE_TYPE, _names_in_guide_file(path, options))
    samples = _read_each(files, lambda file: _read_kind(file, options, GENE_TYPE))
    unlabelled = [files[name] for name, adata in samples.items() if options.labels not in adata.obs]
    if 0 < len(unlabelled) < len(files):
        raise ValueError(
            f"The labels {options.labels!r} are no `obs` column of {some(unlabelled)}. Give the column the same name "
            "in every file."
        )
    # The files' own samples are about to make way for the files' names.
    if options.labels == "sample" and not unlabelled:
        raise ValueError("The labels cannot be the column 'sample', which names the files. Give them another name.")
    return join_genes(samples)


def _is_table(path: Path) -> bool:
    return is_table(path) and not _is_saved(path)


def _names_in_guide_file(path: Paths, options: Reading) -> set[str]:
    """Names that tell which side of a table of genes has the cells, whatever those are called."""
    if options.guides is None or not any(map(_is_table, _list_paths(path))):
        return set()
    source = _list_paths(options.guides)[0]
    if not _is_table(source):
        return set(_read_kind(source, options._replace(backed=False), GUIDE_TYPE).obs_names)
    table = open_table(source)
    # The cells are the most varied names in a column, unless the header has more.
    side = max(map(set, table.first_rows.T), key=lambda names: sum(not name.isdigit() for name in names))
    return (side | set(table.header[1:])) - {""}


def _library_names(targets: GuideTable | None) -> set[str]:
    if targets is None:
        return set()
    try:
        table = read_guides(targets)
    except MissingColumnsError:
        # Its columns will be found by their content, once the guides' names are known.
        return set()
    return {str(name) for key in ("grna", *ID_KEYS, *NAME_KEYS) if key in table for name in table[key]} - {""}


def _lane_names(path: Paths, guides: Paths, genes: ad.AnnData) -> list[str]:
    """The lane that each guide file was given for: its key, the sample in its place, or its number."""
    if isinstance(guides, Mapping):
        return [str(name) for name in guides]
    n_files = len(_list_paths(guides))
    if n_files == 1:
        return [""]
    if n_files == len(_list_paths(path)):
        return [str(name) for name in genes.obs["sample"].unique()]
    return [str(number + 1) for number in range(n_files)]


def _read_guide_files(path: Paths, guides: Paths, genes: ad.AnnData, options: Reading) -> Guides:
    cells = Cells(genes.obs)
    library = _library_names(options.targets)
    parts = []
    for source, lane in zip(_list_paths(guides), _lane_names(path, guides, genes), strict=True):
        if _is_table(source):
            parts.append(read_guide_table(source, cells, library, lane))
        else:
            grna = _read_kind(source, options._replace(backed=False), GUIDE_TYPE)
            parts.append(matrix_on_cells(grna, source, cells, lane))
    if options.targets is None and len(parts) > 1:
        files = map(str, _list_paths(guides))
        check_targets_agree(
            {file: part for file, part in zip(files, parts, strict=True) if isinstance(part, ad.AnnData)}
        )
    return join_lanes(parts, cells)


def _read_apart(path: Paths, options: Reading) -> MuData:
    """Read a screen whose guides are in a second file, or are only labels."""
    genes = editable_genes(_read_genes(path, options))
    if options.guides is None:
        return from_labels(genes, str(options.labels), targets=options.targets, control_label=options.control_label)
    if options.labels is not None:
        raise ValueError("Give `labels` or `guides`, not both. Guide counts are the better evidence.")
    if not genes.obs_names.is_unique:
        raise ValueError("The genes' cell names repeat, so no guides can be matched. Add the sample to each barcode.")

    grna = _read_guide_files(path, options.guides, genes, options)
    if isinstance(grna, pd.Series):
        source = _list_paths(options.guides)[0].name
        return labelled_screen(
            genes, labels=grna, source=source, targets=options.targets, control_label=options.control_label
        )

    grna.var["feature_types"] = GUIDE_TYPE
    if options.targets is not None:
        set_targets(grna, options.targets)
    return assemble({"rna": genes, "grna": grna})


def _refuse_if_labelled(adata: ad.AnnData) -> None:
    """Point to the column of labels that a file of genes alone seems to have."""
    columns = likely_labels(adata.obs)
    if not columns:
        return
    likeliest, *others = columns
    alternatives = f" Other likely columns: {some(others, 3)}." if others else ""
    raise ValueError(
        f"The file has genes and no guide counts. Its column {likeliest!r} looks like each cell's perturbation: "
        f"pass `labels={likeliest!r}`, or name a file of guide counts with `guides=`.{alternatives}"
    )


def _from_anndata(adata: ad.AnnData, options: Reading) -> MuData:
    """A screen from an AnnData of all features together, or of the guides alone."""
    if options.targets is None:
        n_listed = 0
        has_targets = any(key in adata.var for key in TARGET_KEYS)
        seems_guides = has_targets or (options.expects_guides and not look_like_genes(adata))
    else:
        # The table tells guides from genes, so the features are all guides only if it lists most of them.
        n_listed = match_guides(adata.var, read_guides(options.targets, adata.var)).nunique()
        seems_guides = n_listed > adata.n_vars / 2

    types = feature_types(adata)
    if types == {GUIDE_TYPE} or (not types and seems_guides):
        logger.info(f"Taking all {adata.n_vars:,} features as guides.")
        if options.targets is not None:
            set_targets(adata, options.targets)
        return assemble({"grna": adata})
    if types <= {GENE_TYPE} and not n_listed and not options.grna_type:
        _refuse_if_labelled(adata)
    if not is_backed(adata):
        return split_features(adata, grna_type=options.grna_type, targets=options.targets)
    mdata = split_features(lazy_modality(adata), grna_type=options.grna_type, targets=options.targets)
    # The guides are read many times, and lie among all the genes' counts.
    mdata.mod["grna"] = loaded_modality(mdata.mod["grna"])
    return mdata


def _read_one(path: Path, options: Reading) -> MuData:
    saved = read_saved(path, backed=options.backed, hold=options.hold)
    if isinstance(saved, ad.AnnData):
        return _from_anndata(saved, options)
    if options.targets is not None:
        set_targets(saved, options.targets, grna_mod=options.grna_mod)
    return saved


def _list_paths(path: Paths) -> list[Path]:
    if isinstance(path, str | os.PathLike):
        return [Path(path)]
    return [Path(entry) for entry in (path.values() if isinstance(path, Mapping) else path)]


def read_screen(path: Paths, options: Reading) -> MuData:
    paths = _list_paths(path)
    guide_paths = [] if options.guides is None else _list_paths(options.guides)
    if not paths or (options.guides is not None and not guide_paths):
        raise ValueError("The list of files is empty.")
    for needed in (*paths, *guide_paths):
        if not needed.exists():
            raise FileNotFoundError(f"There is no file or folder {needed}.")
    if not isinstance(path, Mapping):
        # A list of one is that one, and so gives no sample's name to its barcodes.
        path = paths[0] if len(paths) == 1 else paths

    if options.labels is not None or options.guides is not None:
        with quiet_libraries():
            mdata = _read_apart(path, options)
        if _saved_samples(path):
            mdata.obs["sample"] = mdata["rna"].obs["sample"].array
        return mdata
    if any(map(is_parse_folder, paths)):
        if len(paths) != 2:
            raise ValueError("A Parse screen is two folders: the genes' and then the guides'.")
        return read_parse(*paths, targets=options.targets)
    if not any(map(_is_saved, paths)):
        return read_10x(path, targets=options.targets, grna_type=options.grna_type)
    files = _saved_samples(path)
    if files is None:
        return _read_one(paths[0], options)
    with quiet_libraries():
        screens = _read_each(files, lambda file: _read_one(file, options))
        return join_screens(screens, options.rna_mod, options.grna_mod)
