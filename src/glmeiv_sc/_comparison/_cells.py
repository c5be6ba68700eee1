"""The first stage: the cells, their covariates and groups, and the options that the guide counts have no say in."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from .._messages import near_matches
from .._options import Options
from .._runtime._blas import one_blas_thread
from .._screen._design import MAX_LEVELS, CellTable, as_list
from .._screen._inputs import Inputs
from .._screen._notes import Loudness, Note, Notes
from .._screen._screen import JoinedRows, Screen, select_cells
from .._statistics import _rules as rules
from .._statistics._families import NB, POISSON
from ._comparison import Comparison, Groups, GuideModel, Known, Method, Setting
from ._found_design import find_design

#: A column makes groups only if it has this many cells to a value.
_CELLS_PER_GROUP = 10
#: A barcode with this many times fewer UMIs than the largest cells looks like an empty droplet.
_EMPTY_DROPLET = 30


def _guide_model(options: Options) -> tuple[GuideModel, str]:
    """The model and the reason. It is "auto" if the guide counts are to decide."""
    gene_family, grna_family = options.families
    is_poisson = grna_family.code == POISSON
    if options.grna_model == "pooled" and not is_poisson:
        raise ValueError('The pooled guide model takes no `grna_family`. Leave that out, or pass `grna_model="paper"`.')
    if options.responders or options.replicate:
        if options.grna_model == "paper" or not is_poisson or gene_family.code > NB:
            raise ValueError(
                "Responders and replicates go with the pooled guide model, in genes of the family 'nb' or 'poisson'. "
                "Leave `grna_model`, `grna_family` and `family` out."
            )
        return "pooled", "responders need it" if options.responders else "replicates need it"
    if options.grna_model != "auto":
        return options.grna_model, "as asked"
    if options.exact:
        return "paper", "`exact=True` is the paper's model"
    if not is_poisson:
        return "paper", f"the guide family is set to {grna_family.name}"
    return "auto", ""


def _size_factor(options: Options, notes: Notes) -> tuple[Literal["total", "robust"], str]:
    """The kind of depth and the reason. A robust depth gets its reason when it is measured."""
    gene_family, _ = options.families
    if not gene_family.log_link:
        return "total", "none, since the gene's link is not the log"
    if options.library_size is not None:
        if options.size_factor == "robust":
            text = '`library_size` is used as given. Leave it out to have `size_factor="robust"`.'
            notes.add(text, Loudness.USER_WARNING)
        return "total", f"{options.library_size!r} as given"
    if options.size_factor == "total" or (options.exact and options.size_factor == "auto"):
        return "total", "the library size, as in the paper"
    return "robust", ""


def left_by_qc(inputs: Inputs) -> int | None:
    """The number of genes that `pp.qc` left, if it saw them all."""
    return inputs.modalities.data.uns.get("qc", {}).get("params", {}).get("n_genes_of_all")


def why_library_size_stands(inputs: Inputs) -> str | None:
    """The reason, if the user's own `library_size` is the depth as it is."""
    if inputs.recorded_totals is None:
        is_given = "library_size" in inputs.modalities.rna.obs
        return "`library_size` as given, since it is not a total of this matrix" if is_given else None
    column, totals = inputs.recorded_totals
    share = inputs.genes.totals.row_sums.sum() / max(totals.sum(), 1)
    if column == "library_size" and share < rules.SMALL_SHARE and not left_by_qc(inputs):
        return f"the totals in 'library_size', since these genes hold only {share:.1%} of them"
    return None


def _is_guarded(inputs: Inputs, options: Options, method: Method) -> bool:
    """Whether `balance` and `calibrate` are on by default. They are not for the paper's model or its plain GLM."""
    if inputs.is_labelled:
        return not options.exact
    if method.is_glmeiv or options.responders or options.replicate:
        model, _ = _guide_model(options)
        return model != "paper"
    return options.size_factor == "robust" and not why_library_size_stands(inputs)


def _method_for(inputs: Inputs, options: Options, method: Method) -> Method:
    """On a screen that has only labels, GLM-EIV takes those as its calls."""
    if not (inputs.is_labelled and method.is_glmeiv):
        return method
    _, grna_family = options.families
    if options.grna_model != "auto" or grna_family.code != POISSON:
        inputs.require_guide_counts()
    return method._replace(calls="X")


def _resolve_options(inputs: Inputs, options: Options, method: Method, notes: Notes) -> tuple[Options, dict[str, str]]:
    """The options with the defaults that follow from the method, and the reasons."""
    reasons = {}
    size_factor, reasons["size_factor"] = _size_factor(options, notes)
    model: GuideModel
    if method.is_glmeiv:
        model, reasons["grna_model"] = _guide_model(options)
    else:
        model = "auto" if method.name == "glmeiv" else "paper"
    min_cells = options.min_cells
    if min_cells is None:
        min_cells = 0 if options.exact else rules.MIN_CELLS
    return replace(options, size_factor=size_factor, min_cells=min_cells, grna_model=model), reasons


def _with_guards(options: Options, is_guarded: bool) -> Options:
    if options.balance is None:
        options = replace(options, balance=is_guarded)
    if options.calibrate is None and not is_guarded:
        options = replace(options, calibrate=False)
    return options


def select_screen(inputs: Inputs, options: Options, method: Method, joined: JoinedRows) -> Screen:
    """The cells that the method can take, of counts that have been checked. The depth starts as the total UMIs."""
    gene_family, grna_family = options.families
    gene_depth = inputs.gene_depth if gene_family.log_link else None
    if options.size_factor == "robust" and inputs.recorded_totals:
        _, gene_depth = inputs.recorded_totals
    models_guide_counts = method.is_glmeiv or isinstance(method.threshold, str)
    covariates = as_list(options.covariates)
    cells = select_cells(
        inputs,
        with_rna=True,
        gene_depth=gene_depth,
        # A model of the guide counts can say nothing of a cell without any.
        needs_grna_depth=grna_family.log_link and models_guide_counts,
        keep_guide_free=method.is_glmeiv and options.grna_model != "paper",
        covariates=covariates,
        factor=options.replicate,
        # Nothing is known of a cell without a label.
        only=np.flatnonzero(inputs.guides.totals.row_detected) if inputs.is_labelled else None,
        joined=joined,
    )
    totals = np.ones(cells.n) if gene_depth is None else gene_depth[cells.rna_rows]
    return Screen(
        inputs=inputs,
        joined=joined,
        covariates=covariates,
        cells=cells,
        family=gene_family,
        grna_family=grna_family,
        totals=totals,
        depth=totals,
    )


def build_screen(inputs: Inputs, options: Options, method: Method, joined: JoinedRows | None = None) -> Screen:
    """Check the counts, and select the cells. `joined` has the modalities' shared rows, if they have been found."""
    gene_family, grna_family = options.families
    method = _method_for(inputs, options, method)
    if not method.is_on_calls:
        inputs.check_guides(grna_family)
    inputs.genes.require(counts=gene_family.is_count)
    return select_screen(inputs, options, method, joined or inputs.modalities.join())


def read_groups(screen: Screen, column: str | None, option: str = "groupby") -> tuple[Groups | None, list[Note]]:
    """The fitted cells' groups by an `obs` column, which the user named in `option`."""
    if column is None:
        return None, []
    modalities = screen.inputs.modalities
    cells = screen.cells
    values = CellTable(modalities, cells.rna_rows, cells.grna_rows).column(column)
    if values is None:
        known = [name for holder in (modalities.data, *modalities.data.mod.values()) for name in holder.obs]
        raise ValueError(f"`{option}` is {column!r}, which is not an `obs` column{near_matches(column, known)}.")
    codes, names = pd.factorize(values, sort=True)
    if not 0 < len(names) <= min(MAX_LEVELS, cells.n / _CELLS_PER_GROUP):
        raise ValueError(
            f"`{option}` has {len(names):,} values in {cells.n:,} cells. Name a column of conditions, cell types "
            "or donors, or cut a measurement into bins with `pd.qcut`."
        )
    notes = []
    if n_missing := np.count_nonzero(codes < 0):
        notes.append(Note(f"Left out {n_missing:,} cells that have no {column!r}.", Loudness.WARNING))
    return Groups([str(name) for name in names], codes), notes


def within_replicates(comparison: Comparison) -> tuple[Groups, list[str]]:
    """Each group once for every replicate, and the replicates' names."""
    column = comparison.options.replicate
    # The design has required a replicate of every cell, so there is nothing to remark on.
    replicates, _ = read_groups(comparison.screen, column, "replicate")
    if replicates is None or len(replicates.names) < 2:
        raise ValueError(f"`replicate` needs two values or more, and {column!r} has one.")
    groups = comparison.groups or Groups([""], np.zeros_like(replicates.codes))
    names = [name for name in groups.names for _ in replicates.names]
    codes = np.where(groups.codes < 0, -1, groups.codes * len(replicates.names) + replicates.codes)
    return Groups(names, codes), replicates.names


def _check_for_empty_droplets(screen: Screen, notes: Notes) -> None:
    totals = screen.totals
    if totals.min() >= totals.max() / _EMPTY_DROPLET:
        return
    if np.mean(totals < np.quantile(totals, 0.995) / _EMPTY_DROPLET) > 0.5:
        notes.add(
            "Most barcodes have under a thirtieth of the UMIs of the largest cells. If they are empty droplets from "
            "a raw matrix, use the filtered matrix or filter the cells first.",
            Loudness.USER_WARNING,
        )


@one_blas_thread()
def choose_cells(inputs: Inputs, options: Options, method: Method, known: Known) -> Setting:
    """The stage. It looks for a design in `obs`, unless that of an earlier fit is `known`."""
    if options.control == "non-targeting" and not inputs.library.controls:
        raise ValueError(
            "No guide is marked as non-targeting. Name their target with `control_label=`, "
            'or use `control="complement"`.'
        )
    inputs.library.warn_of_doubtful_controls()
    method = _method_for(inputs, options, method)
    with Notes() as notes:
        resolved, reasons = _resolve_options(inputs, options, method, notes)
        # This goes by the guide model that was asked for, which a regression on calls has just replaced.
        is_guarded = _is_guarded(inputs, replace(resolved, grna_model=options.grna_model), method)
        options = _with_guards(resolved, is_guarded)
        joined = inputs.modalities.join()
        if known.design is not None:
            reasons |= known.design
        elif options.balance or is_guarded:
            design = find_design(inputs, joined, options, known.outcomes)
            options = replace(options, covariates=design.covariates)
            reasons |= design.reasons
            notes += design.notes
        screen = build_screen(inputs, options, method, joined)
        notes += screen.cells.notes
        _check_for_empty_droplets(screen, notes)
        groups, group_notes = read_groups(screen, options.groupby)
    return Setting(
        screen=screen, options=options, method=method, groups=groups, reasons=reasons, notes=(*notes, *group_notes)
    )
