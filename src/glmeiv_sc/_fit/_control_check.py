"""The screen's own check of a fit: each control guide is tested against the others, where it should show nothing.

A guide that plainly does is set aside. If the rest scatter more than chance would have them, all errors follow.
`_control_guides.py` makes the tests, `_control_findings.py` reads them, and this file gives the verdict.
"""

from dataclasses import replace

import numpy as np

from .._comparison._comparison import Comparison, GuideScatter, Solver
from .._comparison._verdict import Verdict, coverages, failures, guide_table, of_suspects
from .._effects._depth import with_all_calls
from .._runtime._runner import Runner
from .._statistics import _rules as rules
from .._statistics._families import NB, POISSON
from .._types import Marks
from ._control_findings import Findings, inquire, learn_scatter
from ._control_guides import ControlGuides


def _advice(comparison: Comparison) -> str:
    """Only what this call has not tried."""
    options = comparison.options
    steps = []
    if options.calibrate is False:
        steps.append("pass `calibrate=True`, which lets the errors follow these controls")
    if not options.balance and comparison.solver == Solver.DEFAULT:
        steps.append("leave `balance` on")
    if comparison.screen.family.code == POISSON:
        steps.append('use `family="nb"`')
    steps.append("if the cells are of several types or states, name that column in `covariates`")
    return f"To try: {'; '.join(steps)}."


def _assess(guides: ControlGuides, findings: Findings, is_counted: Marks, subject: str) -> tuple[bool, list[str]]:
    """Whether the counted pairs look as they should without an effect, and the sentences that say so of `subject`."""
    comparison = guides.comparison
    genes = comparison.screen.inputs.genes
    alpha = comparison.options.alpha
    effects = findings.scan.effects
    guide, _, gene = np.nonzero(is_counted)
    is_rare = genes.totals.column_detected[guides.columns[gene]] <= rules.RARE_GENE * genes.shape[0]
    is_covered = ((effects.ci_low <= 0) & (effects.ci_high >= 0))[is_counted]
    covered = coverages(is_covered, guide, is_rare, alpha)
    failed = failures(covered, effects.z[is_counted], alpha)

    sentences = []
    if findings.scatter is not None:
        z = findings.plain_z[is_counted]
        of_common_genes = z if is_rare.all() else z[~is_rare]
        spread = np.sqrt(np.mean(of_common_genes**2))
        sentences.append(f"{subject} scatter (z has a spread of {spread:.2f}), and all errors allow for that.")
        subject = "They then"
    if failed:
        sentences += [f"{subject} are miscalibrated: {', and '.join(failed)}.", _advice(comparison)]
    else:
        share = covered["common"].share
        sentences.append(f"{subject} show no effect: {share:.1%} of their {1 - alpha:.0%} intervals include no change.")
    return not failed, sentences


def _with_doubt(comparison: Comparison, verdict: Verdict) -> Verdict:
    """A design that is in doubt fails the check, however the control guides look."""
    doubt = comparison.reasons.get("doubt")
    return verdict._replace(calibrated=False, text=f"{verdict.text} {doubt}") if doubt else verdict


def _unchecked(comparison: Comparison, reason: str) -> Verdict:
    if comparison.options.calibrate:
        raise ValueError(
            f"`calibrate=True` cannot be honoured, since {reason}. Name the controls' target with `control_label=`, or "
            "leave `calibrate` out."
        )
    no_guides = guide_table([], sizes=np.empty(0), z=np.empty((0, 0)), is_suspect=np.empty(0, bool))
    verdict = Verdict(
        calibrated=None, text=f"Not made, since {reason}.", guides=no_guides, set_aside=[], is_widened=False
    )
    return _with_doubt(comparison, verdict)


def _judge(guides: ControlGuides, findings: Findings, is_suspect: Marks, are_set_aside: bool) -> Verdict:
    scan = findings.scan
    guide_names = guides.comparison.controls.library.guides
    unit_names = [" + ".join(guide_names[list(unit)]) for unit in guides.units]
    table = guide_table(unit_names, guides.sizes, scan.per_guide(scan.effects.z), is_suspect)
    aside = is_suspect if are_set_aside else np.zeros_like(is_suspect)
    is_counted = np.isfinite(scan.effects.z) & ~aside[:, None, None]

    calibrated: bool | None = None
    if is_counted.any():
        kind = "other control guides" if aside.any() else "control guides"
        calibrated, sentences = _assess(guides, findings, is_counted, f"The {np.count_nonzero(~aside):,} {kind}")
    elif aside.any():
        sentences = ["No other guide is left to check the last one by."]
    else:
        return _unchecked(guides.comparison, "the control guides have no pair with an estimate")
    verdict = Verdict(
        calibrated=calibrated,
        text=" ".join(filter(None, [of_suspects(table, are_set_aside), *sentences])),
        guides=table,
        set_aside=list(guide_names[list(guides.chosen(aside))]),
        is_widened=calibrated is not None and findings.scatter is not None,
    )
    return _with_doubt(guides.comparison, verdict)


def _as_checked(comparison: Comparison) -> Comparison:
    """Where the guide counts chose the paper's solver, the default estimator stands in. It is far quicker."""
    if comparison.options.calibrate is None and comparison.is_glmeiv and comparison.screen.family.code <= NB:
        return replace(with_all_calls(comparison), solver=Solver.DEFAULT)
    return comparison


def check_controls(comparison: Comparison, runner: Runner) -> tuple[Verdict, GuideScatter | None]:
    """With `calibrate=False` nothing is mended, and the verdict is on the fit as it stands."""
    n_guides = len(comparison.controls.library.controls)
    if n_guides < 2:
        return _unchecked(comparison, f"it needs 2 non-targeting guides, and the library has {n_guides}"), None
    guides = ControlGuides(_as_checked(comparison), runner)
    if not len(guides.columns):
        return _unchecked(comparison, "the control guides have too few cells or UMIs"), None
    with np.errstate(all="ignore"):
        inquiry = inquire(guides)
        if comparison.options.calibrate is False:
            scan = guides.scan(aside=np.zeros_like(inquiry.aside), with_mocks=False)
            unmended = Findings(scan, inquiry.first.plain_z, scatter=None)
            return _judge(guides, unmended, inquiry.aside, are_set_aside=False), None
        return _judge(guides, inquiry.final, inquiry.aside, are_set_aside=True), inquiry.final.scatter


def _scatter_behind(verdict: Verdict, comparison: Comparison, runner: Runner) -> GuideScatter:
    """A stored verdict says only that there was scatter, so that is learnt again."""
    guides = ControlGuides(_as_checked(comparison), runner)
    aside = guides.marks(verdict.set_aside)
    with np.errstate(all="ignore"):
        return learn_scatter(guides, guides.scan(aside, with_mocks=False), aside)


def with_checked_controls(comparison: Comparison, runner: Runner, verdict: Verdict | None) -> Comparison:
    """The stage. A `verdict` that is known from the fit is followed."""
    if verdict is not None:
        scatter = _scatter_behind(verdict, comparison, runner) if verdict.is_widened else None
    elif comparison.options.calibrate is False:
        return comparison
    else:
        verdict, scatter = check_controls(comparison, runner)
    set_aside = tuple(comparison.controls.library.guides.get_indexer(verdict.set_aside).tolist())
    controls = comparison.controls.without(set_aside, comparison.call)
    return replace(comparison, controls=controls, verdict=verdict, scatter=scatter)
