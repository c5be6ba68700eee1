"""The commands that prepare and describe a screen: `qc`, `assign`, `responders` and `report`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, TypeAlias, TypedDict

from cyclopts import Group, Parameter, Token

import glmeiv_sc as gs

from .._messages import logger
from ._files import check_not_inputs, check_outputs, read_input, write_outputs, write_screen_or_table
from ._flags import (
    GUIDES_IN_INPUT,
    NONE_GIVEN,
    SEVERAL,
    USUAL_VERBOSITY,
    CountOptions,
    GuideSource,
    Inputs,
    Jobs,
    KeyAdded,
    Output,
    Outputs,
    SavedCounts,
    SourceOptions,
    Threshold,
    Verbosity,
    Words,
)

_OFF = ("off", "none")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither a number nor 'off'.") from None


def _read_bound(_: type, tokens: Sequence[Token]) -> float | None:
    text = tokens[-1].value
    return None if text.lower() in _OFF else _number(text)


def _read_quantiles(_: type, tokens: Sequence[Token]) -> list[float] | None:
    if len(tokens) == 1 and tokens[0].value.lower() in _OFF:
        return None
    return [_number(token.value) for token in tokens]


_Bound: TypeAlias = Annotated[float | None, Parameter(converter=_read_bound)]
_Quantiles: TypeAlias = Annotated[
    tuple[float, float] | None, SEVERAL, Parameter(converter=_read_quantiles, n_tokens=-1)
]


class _Filters(TypedDict, total=False):
    """The filters that were given. The others are the preset's.

    Attributes
    ----------
    max_p_mito
        A cell's largest mitochondrial share. The paper's is 0.08.
    depth_quantiles
        Keep the cells between these two quantiles of gene UMIs. The paper's are 0.05 0.95.
    grna_depth_quantiles
        Keep the cells between these two quantiles of guide UMIs. The paper's are 0.05 0.95.
    min_detected
        The smallest share of cells in which a gene is detected. The paper's is 0.1.
    min_mean
        A gene's smallest mean. The paper's is 1.
    """

    max_p_mito: _Bound
    depth_quantiles: _Quantiles
    grna_depth_quantiles: _Quantiles
    min_detected: _Bound
    min_mean: _Bound


def qc(
    inputs: Inputs,
    /,
    *,
    output: Outputs,
    preset: Literal["lenient", "paper"] = "lenient",
    filters: Annotated[_Filters, Parameter(name="*", group=Group("The filters"))] = NONE_GIVEN,
    keep_genes: Words = None,
    mito_prefix: str = "MT-",
    guides: GuideSource = GUIDES_IN_INPUT,
    options: CountOptions = NONE_GIVEN,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Remove broken cells and all but silent genes.

    Example: `glmeiv-sc qc run/outs --max-p-mito 0.2 --min-detected 0.01 -o screen.h5mu`

    Parameters
    ----------
    output
        The filtered screen (.h5mu, .zarr), or a table of what fails each filter. Repeat the flag for both.
    preset
        What the filters are unless they are given. The value `off` turns a filter off.
    keep_genes
        Genes to keep anyway: names, a table of pairs, or `targets`.
    mito_prefix
        How the names of mitochondrial genes begin.
    """
    keep_genes = keep_genes or []
    check_outputs(output, [*inputs, *guides.files, *keep_genes[:1]])
    mdata = read_input(inputs, guides, options, outputs=output, counts=counts)
    # The controls' label serves only to read the screen.
    where = {name: value for name, value in options.items() if name != "control_label"}
    # A single word may be a file, or `targets`.
    to_keep = keep_genes[0] if len(keep_genes) == 1 else keep_genes
    gs.pp.qc(mdata, preset=preset, keep_genes=to_keep, mito_prefix=mito_prefix, **filters, **where)
    write_screen_or_table(output, mdata, gs.get.table(mdata, "qc"), counts)


def assign(
    inputs: Inputs,
    /,
    *,
    output: Outputs,
    method: Literal["pooled", "mixture", "threshold", "fraction", "max"] = "pooled",
    fdr: float | None = None,
    min_posterior: float = 0.5,
    min_umis: float | None = None,
    threshold: Threshold = None,
    fraction: float | None = None,
    family: Literal["nb", "poisson", "gaussian"] = "poisson",
    for_fit: bool = False,
    layout: Literal["long", "cellranger"] = "long",
    guides: GuideSource = GUIDES_IN_INPUT,
    options: SourceOptions = NONE_GIVEN,
    key_added: KeyAdded = None,
    n_jobs: Jobs = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Decide which guides each cell carries.

    Example: `glmeiv-sc assign run/outs -o screen.h5mu -o calls.csv`

    Parameters
    ----------
    output
        The screen with its calls (.h5mu, .zarr), or a table of calls (.csv, .tsv, .parquet, .xlsx). Repeat the flag
        for both.
    method
        How the guides are called.
    fdr
        Call guides up to this false discovery rate, in place of `--min-posterior`.
    min_posterior
        Call a guide whose posterior is at least this.
    min_umis
        Never call a guide on fewer UMIs. By default, 1.
    threshold
        For the method `threshold`, a count or `bayes`, which is the default.
    fraction
        For the method `fraction`, the share of a cell's guide UMIs. By default, 0.25.
    family
        For the method `mixture`, the guide counts' distribution.
    for_fit
        For the method `pooled`, use just the cells that `fit` will, so that it reuses this result. Gene counts
        that are in .h5mu, .h5ad or zarr files are then not copied, unless you add `--counts`.
    layout
        The layout of the table of calls.
    """
    from ..io._references import has_genes_on_disk

    check_outputs(output, [*inputs, *guides.files])
    mdata = read_input(inputs, guides, options, expects_guides=True, outputs=output, counts=counts)
    if for_fit and counts is None:
        counts = not has_genes_on_disk(mdata)
    gs.pp.assign_grnas(
        mdata,
        method=method,
        fdr=fdr,
        min_posterior=min_posterior,
        min_umis=min_umis,
        threshold=threshold,  # type: ignore[arg-type]
        fraction=fraction,
        family=family,
        for_fit=for_fit,
        key_added=key_added,
        n_jobs=n_jobs,
        progress=verbosity.progress,
        **options,
    )
    write_calls = partial(gs.io.write_calls, mdata, layout=layout, key=key_added, grna_mod=options.get("grna_mod"))
    write_outputs(output, mdata, write_calls, counts)


def responders(
    inputs: Inputs,
    /,
    *,
    output: Outputs,
    calls: str | None = None,
    guides: GuideSource = GUIDES_IN_INPUT,
    options: SourceOptions = NONE_GIVEN,
    key_added: KeyAdded = None,
    n_jobs: Jobs = None,
    counts: SavedCounts = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Find the cells that responded, and each guide's efficacy.

    Example: `glmeiv-sc responders screen.h5mu --covariates batch -o guides.csv -o scored.h5mu`

    Parameters
    ----------
    output
        The screen with its responders (.h5mu, .zarr), or a table of guides (.csv, .tsv, .parquet, .xlsx). Repeat the
        flag for both.
    calls
        The calls to use: a layer of zeros and ones, or an obs column of labels.
    """
    check_outputs(output, [*inputs, *guides.files])
    mdata = read_input(inputs, guides, options, outputs=output, counts=counts)
    key = key_added or "responders"
    gs.tl.responders(mdata, calls=calls, key_added=key, n_jobs=n_jobs, progress=verbosity.progress, **options)
    write_screen_or_table(output, mdata, gs.get.guide_efficacy(mdata, key), counts)


def report(
    screen: Annotated[Path, Parameter(help="A screen with guide calls, or a fitted one.")],
    /,
    *,
    output: Output = Path("report.html"),
    key: str | None = None,
    title: str | None = None,
    verbosity: Verbosity = USUAL_VERBOSITY,
) -> None:
    """Write one HTML page on a screen's guides and lanes, and on its fit if it has one.

    Example: `glmeiv-sc report fitted.h5mu -o report.html`

    Parameters
    ----------
    output
        The page.
    key
        The fit's name. By default `glmeiv`, or else that of the first other fit.
    title
        The page's title. By default, the input's name.
    """
    check_not_inputs([output], [screen])
    mdata = read_input(screen, outputs=[output])
    gs.report.write(mdata, output, key=key, title=title or screen.name)
    logger.info(f"Wrote {output}")
