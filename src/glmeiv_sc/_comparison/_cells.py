"""The first stage: the cells, their covariates and groups, and the options that the guide counts have no say in."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._messages import logger, near_matches, warn
from .._options import Options
from .._runtime._blas import one_blas_thread
from .._screen._design import MAX_LEVELS, CellTable
from .._screen._inputs import Inputs
from .._screen._screen import Screen, select_cells
from .._statistics import _rules as rules
from .._statistics._families import NB, POISSON
from ._comparison import Comparison, Groups, Known, Method, Setting
from ._found_design import find_design


def _guide_model(options: Options) -> tuple[Any, str]:
    """The model and the reason, or "auto"."""
    family = options.families[1]
    if options.grna_model == "pooled" and family.code != POISSON:
        raise ValueError('The pooled guide model takes no `grna_family`. Leave that out, or pass `grna_model="paper"`.')
    if options.responders or options.replicate:
        if options.grna_model == "paper" or family.code != POISSON or options.families[0].code > NB:
            raise ValueError(
                "Responders and replicates go with the pooled guide model, in genes of the family 'nb' or 'poisson'. "
                "Leave `grna_model`, `grna_family` and `family` out."
            )
        return "pooled", f"{'responders' if options.responders else 'replicates'} need it"
    if options.grna_model != "auto":
        return options.grna_model, "as asked"
    if options.exact:
        return "paper", "`exact=True` is the paper's model"
    return ("auto", "") if family.code == POISSON else ("paper", f"the guide family is set to {family.name}")


def _size_factor(options: Options) -> tuple[Any, str]:
    if not options.families[0].log_link:
        return "total", "none, since the gene's link is not the log"
    if options.library_size is not None:
        if options.size_factor == "robust":
            warn('`library_size` is used as given. Leave it out to have `size_factor="robust"`.')
        return "total", f"{options.library_size!r} as given"
    if options.size_factor == "total" or (options.exact and options.size_factor == "auto"):
        return "total", "the library size, as in the paper"
    return "robust", ""


def left_by_qc(inputs: Inputs) -> int | None:
    """The number of genes that `pp.qc` left, if it saw them all."""
    return inputs.modalities.data.uns.get("qc", {}).get("params", {}).get("n_genes_of_all")


def why_library_size_stands(inputs: Inputs) -> str | None:
    """The reason, if the user's own `library_size` is the depth as it is."""
    recorded = inputs.recorded_totals
    if recorded is None:
        has_own = "library_size" in inputs.modalities.rna.obs
        return "`library_size` as given, since it is not a total of this matrix" if has_own else None
    share = inputs.genes.totals.row_sums.sum() / max(recorded[1].sum(), 1)
    if recorded[0] == "library_size" and share < rules.SMALL_SHARE and not left_by_qc(inputs):
        return f"the totals in 'library_size', since these genes hold only {share:.1%} of them"
    return None


def _is_guarded(inputs: Inputs, options: Options, method: Method) -> bool:
    """Whether `balance` and `calibrate` are on by default. They are not for the paper's model or its plain GLM."""
    if inputs.is_labelled:
        return not options.exact
    if method.is_glmeiv or options.responders or options.replicate:
        return _guide_model(options)[0] != "paper"
    return options.size_factor == "robust" and not why_library_size_stands(inputs)


def _method_for(inputs: Inputs, options: Options, method: Method) -> Method:
    if not (inputs.is_labelled and method.is_glmeiv):
        return method
    if options.grna_model != "auto" or options.families[1].code != POISSON:
        inputs.require_guide_counts()
    return method._replace(calls="X")


def build_screen(inputs: Inputs, options: Options, method: Method) -> Screen:
    """The depth starts as the total UMIs."""
    (family, grna_family), method = options.families, _method_for(inputs, options, method)
    if not method.is_on_calls:
        inputs.check_guides(grna_family)
    inputs.genes.require(counts=family.is_count)
    totals = inputs.gene_depth if family.log_link else None
    if options.size_factor == "robust" and inputs.recorded_totals:
        totals = inputs.recorded_totals[1]
    # A model of the guide counts can say nothing of a cell without any.
    has_model = method.is_glmeiv or isinstance(method.threshold, str)
    cells = select_cells(
        inputs,
        with_rna=True,
        gene_depth=totals,
        needs_grna_depth=grna_family.log_link and has_model,
        keep_guide_free=method.is_glmeiv and options.grna_model != "paper",
        factor=options.replicate,
        # Nothing is known of a cell without a label.
        only=np.flatnonzero(inputs.guides.totals.row_detected) if inputs.is_labelled else None,
    )
    own = np.ones(cells.n) if totals is None else totals[cells.rna_rows]
    return Screen(inputs, cells, family, grna_family, own, own)


def read_groups(screen: Screen, column: str | None, option: str = "groupby") -> Groups | None:
    if column is None:
        return None
    modalities, cells = screen.inputs.modalities, screen.cells
    found = CellTable(modalities, cells.rna_rows, cells.grna_rows).find(column)
    if found is None or column not in found:
        known = [name for holder in (modalities.data, *modalities.data.mod.values()) for name in holder.obs]
        raise ValueError(f"`{option}` is {column!r}, which is not an `obs` column{near_matches(column, known)}.")
    codes, names = pd.factorize(found[column], sort=True)
    if not 0 < len(names) <= min(MAX_LEVELS, cells.n / 10):
        raise ValueError(
            f"`{option}` has {len(names):,} values in {cells.n:,} cells. Name a column of conditions, cell types "
            "or donors, or cut a measurement into bins with `pd.qcut`."
        )
    if n_missing := np.count_nonzero(codes < 0):
        logger.warning(f"Left out {n_missing:,} cells that have no {column!r}.")
    return Groups([str(name) for name in names], codes)


def within_replicates(comparison: Comparison) -> tuple[Groups, list[str]]:
    """Each group once for every replicate, and the replicates' names."""
    replicates = read_groups(comparison.screen, comparison.options.replicate, "replicate")
    if replicates is None or len(replicates.names) < 2:
        raise ValueError(f"`replicate` needs two values or more, and {comparison.options.replicate!r} has one.")
    names, codes = comparison.groups or Groups([""], 0 * replicates.codes)
    codes = np.where(codes < 0, -1, codes * len(replicates.names) + replicates.codes)
    return Groups([name for name in names for _ in replicates.names], codes), replicates.names


def _warn_of_empty_droplets(screen: Screen) -> None:
    totals = screen.totals
    if totals.min() < totals.max() / 30 and np.mean(totals < np.quantile(totals, 0.995) / 30) > 0.5:
        warn(
            "Most barcodes have under a thirtieth of the UMIs of the largest cells. If they are empty droplets from "
            "a raw matrix, use the filtered matrix or filter the cells first."
        )


@one_blas_thread()
def choose_cells(inputs: Inputs, options: Options, method: Method, known: Known) -> Setting:
    if options.control == "non-targeting" and not inputs.library.controls:
        raise ValueError(
            "No guide is marked as non-targeting. Name their target with `control_label=`, "
            'or use `control="complement"`.'
        )
    inputs.library.warn_if_all_are_controls()
    method = _method_for(inputs, options, method)
    size_factor, depth_reason = _size_factor(options)
    model: Any = "auto" if method.name == "glmeiv" else "paper"
    model, model_reason = _guide_model(options) if method.is_glmeiv else (model, "")
    least = options.min_cells if options.min_cells is not None else 0 if options.exact else rules.MIN_CELLS
    options = replace(options, size_factor=size_factor, min_cells=least)
    is_guarded = _is_guarded(inputs, options, method)
    balance = is_guarded if options.balance is None else options.balance
    calibrate = False if options.calibrate is None and not is_guarded else options.calibrate
    options = replace(options, grna_model=model, balance=balance, calibrate=calibrate)
    reasons = {"size_factor": depth_reason} | ({"grna_model": model_reason} if method.is_glmeiv else {})
    if known.design is not None:
        reasons |= known.design
    elif balance or is_guarded:
        covariates, of_design = find_design(inputs, options, known.outcomes)
        options, reasons = replace(options, covariates=covariates), reasons | of_design
        inputs.source = replace(inputs.source, covariates=covariates)
    screen = build_screen(inputs, options, method)
    _warn_of_empty_droplets(screen)
    return Setting(screen, options, method, read_groups(screen, options.groupby), reasons)
