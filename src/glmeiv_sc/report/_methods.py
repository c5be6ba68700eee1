"""The methods paragraph. Each function gives the sentences on one step, from what the fit recorded of it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from mudata import MuData

from .._comparison._balance import DEPTH_TERM
from .._public import public
from .._results._storable import restored
from .._screen._design import as_list, column_of
from .._statistics._families import GAUSSIAN, NB, POISSON, Family
from ._record import Record, default_fit
from ._wording import counted, in_a_series, quality_sentences

_PAPER = "Barry, Roeder and Katsevich (2024, Biostatistics 25(4), doi:10.1093/biostatistics/kxae010)"
_FAMILIES = {NB: "negative binomial", POISSON: "Poisson", GAUSSIAN: "Gaussian"}
_SIDES = {"two-sided": "two-sided", "less": "one-sided, for a decrease", "greater": "one-sided, for an increase"}
#: The reasons for leaving cells out that a paper would word otherwise.
_LEFT_OUT = {"with a guide too many": "likely doublets with an extra guide"}
#: The columns that a fit adds to the design, to compare like with like.
_ADDED_TERMS = {
    DEPTH_TERM: "log depth",
    "number of guides": "the cell's number of guides",
    "log(other guide UMIs)": "the log UMIs of the cell's other guides",
}


@public
def methods(mdata: MuData, *, key: str | None = None) -> str:
    """Describe what a stored fit did, in a paragraph of plain text for a paper.

    It covers quality control, the guides, the controls, the model, the test and the version that made the fit. It
    cites the paper, and says which steps are not the paper's. Of a result from an earlier release it says only what
    that recorded. Whatever you did to the screen with other tools is yours to add.

    Parameters
    ----------
    mdata
        A fitted screen.
    key
        The fit's name in `uns`. By default `glmeiv`, or else the first other fit.

    Returns
    -------
    The paragraph, on one line.

    Examples
    --------
    >>> paragraph = gs.report.methods(fitted)
    """
    return paragraph(Record(mdata, key or default_fit(mdata) or "glmeiv"))


def paragraph(fit: Record) -> str:
    steps = (_software, _cells, _guides, _controls, _model, _depth, _contrast, _check, _test, _adjustment, _departures)
    return " ".join(sentence for step in steps for sentence in step(fit))


def _software(fit: Record) -> Iterator[str]:
    version = fit.provenance["version"] or "(version not recorded)"
    yield (
        f"Perturbation effects were estimated with glmeiv-sc {version}, an independent implementation and extension of "
        f"the GLM-EIV method of {_PAPER}."
    )


def _cells(fit: Record) -> Iterator[str]:
    yield from quality_sentences(fit.quality_control)
    if "n_cells" not in fit.provenance:
        return
    left_out = [
        f"{count:,} {_LEFT_OUT.get(reason, reason)}"
        for reason, count in restored(fit.provenance["left_out"]).to_numpy()
    ]
    cells = f"{fit.provenance['n_cells']:,} cells"
    yield f"Of {cells}, the analysis left out {in_a_series(left_out)}." if left_out else f"The screen had {cells}."


def _distribution(family: Family) -> str:
    if family.general is None:
        return _FAMILIES[family.code]
    return f"{type(family.general).__name__} ({type(family.general.link).__name__.lower()} link)"


def _threshold(fit: Record) -> str:
    threshold = fit.params["threshold"]
    if not isinstance(threshold, str):
        return f"{threshold:g}"
    counts = restored(fit.entry["targets"])["threshold"].dropna()
    mixture = f"two-component {_distribution(fit.grna_family)} mixture"
    if threshold == "bayes":
        return f"the Bayes threshold of that target's {mixture} (median {counts.median():.3g})"
    return f"{counts.median():.3g}, the Bayes threshold of the median target's {mixture}"


def _calling_rule(calls: Mapping[str, Any]) -> str:
    """How `pp.assign_grnas` called a guide, from its options."""
    method = calls["method"]
    if method == "max":
        rule = "as the guide with most UMIs in each cell"
    elif method == "fraction":
        rule = f"where they had at least {100 * calls['fraction']:g}% of a cell's guide UMIs"
    elif method == "threshold" and calls["threshold"] == "bayes":
        rule = "at the Bayes threshold of each guide's two-component mixture"
    elif method == "threshold":
        rule = f"at {calls['threshold']:g} UMIs or more"
    else:
        model = "a pooled model of all guides' counts" if method == "pooled" else "a two-component mixture for each"
        if "fdr" in calls:
            rule = f"by {model}, at a false discovery rate of {calls['fdr']:g}"
        else:
            rule = f"by {model}, at a posterior probability of at least {calls['min_posterior']:g}"
    return f"{rule}, and on no fewer than {calls['min_umis']:g} UMIs" if calls.get("min_umis", 1) > 1 else rule


def _guides(fit: Record) -> Iterator[str]:
    if fit.guide_model == "pooled":
        yield (
            "Each cell's probability of carrying each guide came from a pooled model of all guides' counts, which "
            "separates signal from background reads. Cells counted as perturbed in proportion to that probability."
        )
    elif fit.guide_model == "paper":
        yield (
            "Whether a cell was perturbed was treated as unobserved, and each target's summed guide counts were "
            f"modelled jointly with the gene, by a {_distribution(fit.grna_family)} generalised linear model."
        )
    elif "threshold" in fit.params:
        yield f"A cell counted as perturbed if its UMIs of a target's guides summed to at least {_threshold(fit)}."
    elif "calls" in fit.provenance:
        yield f"Guides were called {_calling_rule(fit.provenance['calls'])}, and the calls were taken as certain."
    elif fit.params["method"] == "glmeiv":
        yield "The screen had guide labels and no guide counts, so each cell's label was taken as certain."
    else:
        yield "Guide calls that had been made beforehand were taken as certain."


def _controls(fit: Record) -> Iterator[str]:
    controls = "the cells that carried only non-targeting guides" if fit.has_control_cells else "all other cells"
    yield f"Each target's cells were compared with {controls}."
    if fit.params["min_cells"]:
        yield f"Targets with fewer than {counted(fit.params['min_cells'], 'cell')} were not tested."


def _added_terms(fit: Record) -> list[str]:
    return [words for term, words in _ADDED_TERMS.items() if term in fit.params.get("design", ())]


def _model(fit: Record) -> Iterator[str]:
    model = f"a {_distribution(fit.family)} generalised linear model"
    if fit.family.dispersion is not None and fit.family.code != POISSON:
        model += f" with its {'size' if fit.family.code == NB else 'variance'} fixed at {fit.family.dispersion:g}"
    named = [column_of(term) or term.removeprefix("~").strip() for term in as_list(fit.params.get("covariates"))]
    terms = list(dict.fromkeys([*named, *as_list(fit.params.get("replicate")), *_added_terms(fit)]))
    design = f"adjusted for {in_a_series(terms)}" if terms else "without covariates"
    yield f"Each gene's expression followed {model}, {design}."
    if fit.is_two_step:
        yield (
            "This was fitted once for each gene, and a target's cells and their controls were then compared with that "
            "fit, weighted to have the same covariates."
        )
    if fit.is_two_step and fit.params["balance"] and not fit.has_control_cells:
        yield "Other targets in the same cells were allowed for where they strongly changed the gene."
    if fit.provenance.get("corrects_doublets"):
        yield "Estimates were corrected for doublets with guide-free cells."
    if n_anchored := fit.effects.statuses().get("anchored", 0):
        yield (
            f"In {counted(n_anchored, 'pair')} the gene overruled the guide counts, and was regressed instead on the "
            "probabilities from the guide counts alone."
        )


def _depth(fit: Record) -> Iterator[str]:
    if not fit.family.log_link:
        return
    offsets = {
        "robust": "a robust estimate of each cell's depth, which treats a change shared by most genes as one of depth",
        "other genes": "each cell's total UMIs outside the genes of the matrix",
        "given": "each cell's library size, as supplied with the data",
        "total": "each cell's total UMIs",
    }
    yield f"The offset was the log of {offsets[fit.depth]}."


def _contrast(fit: Record) -> Iterator[str]:
    if groups := fit.params.get("groupby"):
        yield (
            f"Effects were estimated in each of {counted(fit.effects.lines['group'].nunique(), 'group')} of {groups}, "
            "against that group's own controls, and differences between groups were assessed by Cochran's Q test."
        )
    if replicate := fit.params.get("replicate"):
        yield (
            f"The reported effect is the mean over the levels of {replicate}, as replicates with effects of their own, "
            "whose spread had a prior learned across genes."
        )
    if fit.params.get("responders"):
        lines = restored(fit.entry["targets"])
        n_split = lines["target"][lines["effect_in"] == "responders"].nunique()
        yield (
            f"For the {n_split:,} of {counted(lines['target'].nunique(), 'target')} whose responding cells could be "
            "told from the rest by their expression, effects were estimated among those cells, and otherwise among all "
            "carriers."
        )


def _check(fit: Record) -> Iterator[str]:
    check = fit.control_check
    if check is None:
        if fit.params.get("calibrate"):
            yield "Standard errors were calibrated on the non-targeting guides."
        return
    yield f"As a check, each of {len(check['guides']):,} non-targeting guides was tested against the others."
    if set_aside := list(check["set_aside"]):
        yield f"Any with an effect of its own was excluded from the controls ({in_a_series(set_aside)})."
    if check["is_widened"]:
        yield "The control guides scattered more than chance allows, and all standard errors were widened to match."
    if "doubt_reason" in fit.params:
        yield "The check failed, since the targets were confounded with a variable that was not in the design."
    elif "calibrated" in check:
        subject = "The remaining controls" if set_aside else "The controls"
        if check["calibrated"]:
            yield f"{subject} {'then ' if check['is_widened'] else ''}showed no effect."
        else:
            yield f"{subject} were miscalibrated, so p-values may be too small."


def _test(fit: Record) -> Iterator[str]:
    sides = _SIDES[fit.effects.alternative]
    if fit.params.get("replicate"):
        yield f"P-values were {sides}, and allowed for the disagreement between replicates."
    elif fit.is_two_step:
        yield (
            f"P-values were {sides}, and came from a score test whose null distribution under resampling of the cells "
            "was computed by a saddlepoint approximation."
        )
    elif fit.provenance["solver"] == "paper":
        yield f"P-values were {sides}, and came from Wald tests, or from the likelihood where the data were sparse."
    else:
        yield f"P-values were {sides}."
    errors = ", from sandwich standard errors" if fit.params["se"] == "sandwich" else ""
    yield f"Confidence intervals were two-sided, at the {100 * (1 - fit.params['alpha']):g}% level{errors}."


def _adjustment(fit: Record) -> Iterator[str]:
    effects = fit.effects
    is_tested = np.isfinite(effects.unordered("adj_p_value"))
    opening = "P-values were adjusted by the Benjamini-Hochberg procedure"
    if effects.has("is_own_gene"):
        n_own = int((effects.unordered("is_own_gene")[is_tested] == 1).sum())
        others = counted(int(is_tested.sum()) - n_own, "test")
        if n_own:
            own_genes = counted(n_own, "test")
            yield f"{opening}, separately for the targets' own genes ({own_genes}) and the rest ({others})."
        else:
            yield f"{opening}, across {others}."
        if _is_weighted(fit):
            yield (
                "Tests of genes other than a target's own were weighted by the number of further genes that their "
                "target plainly changed, with a mean weight of at most 1. The unadjusted p-values are unweighted."
            )
        return
    families = effects.table["adj_family"][is_tested].value_counts() if effects.has("adj_family") else {}
    sizes = [f"{name}, {counted(size, 'test')}" for name, size in families.items() if size]
    if len(sizes) > 1:
        yield f"{opening}, separately for each type of pair ({'; '.join(sizes)})."
    else:
        yield f"{opening}, across {counted(int(is_tested.sum()), 'test')}."


def _is_weighted(fit: Record) -> bool:
    return fit.effects.has("is_own_gene") and bool(np.any(fit.effects.unordered("adj_weight") < 1))


def _departures(fit: Record) -> Iterator[str]:
    """The paper has the joint model and a plain regression on thresholded counts, both on total UMIs."""
    is_own = {
        "the pooled guide model": "pooled" in (fit.guide_model, fit.provenance.get("calls", {}).get("method")),
        "the choice of controls": fit.has_control_cells and fit.params["control"] == "auto",
        "the estimate of depth": fit.family.log_link and fit.depth in ("robust", "other genes"),
        "the adjustments that compare like cells": bool(_added_terms(fit)),
        "the two-step estimator with its p-values": fit.is_two_step,
        "the estimator": fit.guide_model == "pooled" and not fit.is_two_step,
        "the safeguards of the joint fit": fit.is_guarded,
        "the check on the control guides": fit.control_check is not None or bool(fit.params.get("calibrate")),
        "the weighting of the tests": _is_weighted(fit),
        "the comparison of groups": "groupby" in fit.params,
        "the model of replicates": "replicate" in fit.params,
        "the analysis of responders": bool(fit.params.get("responders")),
    }
    if fit.guide_model is None:
        yield "This is a regression on calls, and does not use the measurement error model of Barry et al."
    if own := [step for step, was_used in is_own.items() if was_used]:
        yield f"The analysis goes beyond Barry et al., who do not describe the following: {in_a_series(own)}."
