"""The command that leads from an enhancer screen to its links."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import glmeiv_sc as gs

from .._messages import logger
from ._advice import flag_of
from ._files import check_outputs, read_input, write_outputs
from ._flags import (
    GUIDES_IN_INPUT,
    NONE_GIVEN,
    USUAL_VERBOSITY,
    FitOptions,
    GuideSource,
    Inputs,
    Jobs,
    Outputs,
    SavedCounts,
    Verbosity,
)

#: The options that say which genes and targets a screen has.
_LAYOUT = ("rna_mod", "grna_mod", "target_key", "control_label")


def _check_same_fit(given: Mapping[str, Any], stored: Mapping[str, Any], key: str) -> None:
    """Refuse a flag that the stored fit did not have, since it would change nothing."""
    for name, value in given.items():
        if stored.get(name) not in (value, [value]) and [stored.get(name)] != value:
            raise ValueError(
                f"The screen has the fit {key!r} already, which {flag_of(name)} cannot change. Leave the flag out, or "
                "name a new fit with --key."
            )


def links(
    inputs: Inputs,
    /,
    *,
    output: Outputs,
    genes: Path | None = None,
    elements: Path | None = None,
    distance: int | None = None,
    fdr: float = 0.05,
    key: str = "glmeiv",
    guides: GuideSource = GUIDES_IN_INPUT,
    options: FitOptions = NONE_GIVEN,
    n_jobs: Jobs = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Test each element against the genes near it, and write the links with their power.

    Example: `glmeiv-sc links run/outs --genes genes.gtf.gz --elements elements.bed -o links.tsv -o fitted.h5mu`

    Parameters
    ----------
    output
        ENCODE's table (.tsv, .csv, .parquet, .xlsx), links for a genome browser (.bedpe), or the fitted screen
        (.h5mu, .zarr). Repeat the flag for several.
    genes
        A GTF or GFF3 file, or a table of the genes' positions. By default, the screen's own positions.
    elements
        A BED file or a table of the targets' or guides' positions. By default, the screen's own.
    distance
        The furthest that a gene's start may be from an element's centre, in bases. By default, 500000.
    fdr
        The level at which a link is significant.
    key
        The fit's name. If the screen has this fit already, its links are written and nothing is fitted.
    """
    from .._results._entries import read_params
    from .._results._migrate import tool_of
    from ..io._links import check_links_path

    check_outputs(output, [*inputs, *guides.files, genes, elements], fdr=fdr, check_result=check_links_path)
    mdata = read_input(inputs, guides, options, outputs=output, counts=counts)
    reach: dict[str, Any] = {} if distance is None else {"distance": distance}
    is_fitted = bool(tool_of(mdata.uns.get(key)))
    settings = read_params(mdata.uns[key]) if is_fitted else options
    if is_fitted:
        _check_same_fit({**options, **reach}, settings, key)
    layout = {name: settings[name] for name in _LAYOUT if name in settings}

    if genes or elements:
        gs.pp.set_positions(mdata, genes=genes, targets=elements, **layout)
    if is_fitted:
        logger.info(f"Using the screen's fit {key!r}.")
    else:
        pairs = gs.pp.cis_pairs(mdata, **reach, **layout)
        gs.tl.glmeiv(mdata, pairs, key_added=key, n_jobs=n_jobs, progress=verbosity.progress, **options)
    write_outputs(output, mdata, lambda path: gs.io.write_links(mdata, path, key=key, fdr=fdr), counts)
