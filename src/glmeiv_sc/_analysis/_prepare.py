"""The first step: the cells, the guide evidence, the controls and the depth. None depends on the pairs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from .._engine._blas import one_blas_thread
from .._engine._checkpoint import Checkpoint
from .._engine._runner import Runner
from .._messages import logger, quiet_repeat, tell, warn
from .._screen._inputs import Inputs
from .._screen._screen import Screen
from .._types import Floats
from ..model import _rules as rules
from ..model._solver._densities import NB
from . import _guide_model as guide_model
from ._candidates import Caller, Priors
from ._controls import Controls, Evidence, Target, choose_controls, compare, deep_enough
from ._depth import Depth, robust_depth
from ._groups import Groups
from ._mixtures import Mixtures
from ._options import Method, Options, SizeFactor
from ._pooled import PooledPriors
from ._vectors import find_vectors


@dataclass(frozen=True)
class Prepared:
    screen: Screen
    #: With "auto" replaced by what was chosen, apart from `control`.
    options: Options
    method: Method
    runner: Runner
    #: The evidence that the controls were chosen on, and the paper's mixtures if they are asked for.
    call: Caller
    mixtures: Caller
    controls: Controls
    #: Why each choice was made.
    reasons: dict[str, str]
    groups: Groups | None
    depth: Depth

    @property
    def is_pooled(self) -> bool:
        return self.method.is_glmeiv and self.options.grna_model == "pooled"

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups.names)

    @property
    def uses_default_solver(self) -> bool:
        return _uses_default_solver(self.screen, self.options, self.method)

    def targets(self, names: list[str]) -> tuple[list[Target], dict[str, Any]]:
        """Each target's cells, and the method's facts about it."""
        library, label = self.controls.library, self.method.label
        groups, siblings = [library.group(name) or () for name in names], [library.siblings(name) for name in names]
        self.call([(guide,) for own in siblings for guide in own])
        labeller = self.call if self.method.calls else self.mixtures
        candidates, facts = label(self.screen, labeller, groups) if label else (self.call(groups), {})
        return [
            Target(group, own, compare(self.controls, self.call, group, others, own))
            for group, others, own in zip(groups, siblings, candidates, strict=True)
        ], facts

    def by_group(self, targets: list[Target]) -> Iterator[tuple["Prepared", list[Target]]]:
        """The same for each group, against its own controls; or just these, without groups."""
        if self.groups is None:
            yield self, targets
            return
        for k in range(len(self.groups.names)):
            cells, runner = self.groups.codes == k, self.runner.within(f"group-{k}")
            part = replace(self, controls=self.controls.within(cells), runner=runner, groups=None)
            has_controls = part.controls.n_base > 0
            yield part, [target.within(cells, has_controls) for target in targets]

    def params(self) -> dict[str, Any]:
        params = self.options.params(self.screen.inputs) | self.method.params
        if not self.method.is_glmeiv:
            del params["grna_model"]
        used = {"method": self.method.name, "design": self.screen.cells.columns, "controls": self.controls.kind}
        return params | used | {f"{name}_reason": reason for name, reason in self.reasons.items()}


def _uses_default_solver(screen: Screen, options: Options, method: Method) -> bool:
    if screen.family.code > NB or method.is_first_release:
        return False
    if method.is_glmeiv or options.responders:
        return options.grna_model == "pooled" or options.responders
    return screen.cells.is_wide or (screen.cells.design.n_batches > rules.MANY_BATCHES and not options.exact)


def _size_factor(options: Options) -> tuple[SizeFactor, str]:
    if not options.families[0].log_link:
        return "total", "none, since the gene's link is not the log"
    if options.library_size is not None:
        if options.size_factor == "robust":
            warn('`library_size` is used as given. Leave it out to have `size_factor="robust"`.')
        return "total", f"{options.library_size!r} as given"
    if options.size_factor == "total" or (options.exact and options.size_factor == "auto"):
        return "total", "the library size, as in the paper"
    return "robust", ""


def build_screen(inputs: Inputs, options: Options, method: Method) -> Screen:
    """The cells and the design, with the total UMIs as the depth."""
    family, grna_family = options.families
    if method.calls is None:
        inputs.check_guides(grna_family)
    inputs.genes.require(counts=family.is_count)
    totals = inputs.gene_depth if family.log_link else None
    if options.size_factor == "robust" and inputs.recorded_totals:
        totals = inputs.recorded_totals[1]
    keep = method.is_glmeiv and options.grna_model != "paper"
    return Screen.build(inputs, family, grna_family, totals, needs_grna_depth=method.needs_depth, keep_guide_free=keep)


def _controls(screen: Screen, call: Caller, request: str, *, by_sample: bool = False) -> Controls:
    inputs, totals, library = screen.inputs, screen.inputs.guides.totals, screen.inputs.library
    # A matrix of calls has no library size to compare with, but a part of a library leaves most cells empty.
    is_partial = inputs.is_partial if totals.largest > 1 else bool(np.mean(totals.row_detected > 0) < 0.5)
    reliable, moi = np.ones(screen.cells.n, bool), inputs.stated_moi
    if by_sample or not isinstance(call, Priors):
        reliable = deep_enough(screen.model.grna.offset) if isinstance(call, Mixtures) else reliable
        return choose_controls(request, Evidence(library, call, totals.column_sums, reliable, is_partial, True, moi))
    has_unseen = None
    if is_partial and totals.largest > 1 and request == "auto":
        has_unseen = (inputs.grna_depth > 2 * totals.row_sums)[screen.cells.grna_rows]
    library = find_vectors(library, call.calls)
    evidence = Evidence(library, call, totals.column_sums, reliable, is_partial, False, moi, has_unseen)
    return choose_controls(request, evidence)


def _warn_of_empty_droplets(screen: Screen) -> None:
    totals = screen.totals
    if totals.min() < totals.max() / 30 and np.mean(totals < np.quantile(totals, 0.995) / 30) > 0.5:
        warn(
            "Most barcodes have under a thirtieth of the UMIs of the largest cells. If they are empty droplets from "
            "a raw matrix, use the filtered matrix or filter the cells first."
        )


@one_blas_thread()
def prepare(
    inputs: Inputs,
    options: Options,
    method: Method,
    runner: Runner,
    *,
    checkpoint: Callable[[Screen], Checkpoint] | None = None,
    depth: Callable[[Screen], Floats | None] = lambda _: None,
) -> Prepared:
    """`checkpoint` opens one for the screen, and `depth` may give that of an earlier run."""
    if options.control == "non-targeting" and not inputs.library.controls:
        raise ValueError(
            "No guide is marked as non-targeting. Name their target with `control_label=`, "
            'or use `control="complement"`.'
        )
    tell(inputs.library.describe_controls())
    size_factor, depth_reason = _size_factor(options)
    chosen = guide_model.settled_by_options(options) if method.is_glmeiv else ("paper", "")
    least = options.min_cells if options.min_cells is not None else 0 if options.exact else rules.MIN_CELLS
    options = replace(options, size_factor=size_factor, min_cells=least, grna_model=chosen[0] if chosen else "auto")
    screen = build_screen(inputs, options, method)
    _warn_of_empty_droplets(screen)
    groups = None if options.groupby is None else Groups.read(screen, options.groupby)
    runner = replace(runner, checkpoint=checkpoint(screen)) if checkpoint else runner
    pooled, mixtures = cache(partial(PooledPriors, screen, runner)), Mixtures.of(screen, runner)
    if chosen is None:
        chosen = guide_model.choose(screen, mixtures, pooled)
        options = replace(options, grna_model=chosen[0])
        is_nb = chosen[0] == "paper" and guide_model.needs_nb_guides(screen, mixtures)
        if is_nb:
            options, chosen = replace(options, grna_family="nb"), ("paper", f"{chosen[1]}; NB guide counts fit better")
            runner = runner.within("nb")
        if is_nb or (chosen[0] == "paper" and inputs.has_guide_free_cells):
            with quiet_repeat():
                screen = build_screen(inputs, options, method)
                groups = None if options.groupby is None else Groups.read(screen, options.groupby)
            pooled, mixtures = cache(partial(PooledPriors, screen, runner)), Mixtures.of(screen, runner)
    reasons = {"grna_model": chosen[1]} if method.is_glmeiv else {}
    if reasons:
        logger.info(f"The guide model is {chosen[0]!r}: {chosen[1]}.")

    is_count = screen.grna_family.is_count
    by_pooled = chosen[0] == "pooled" or (is_count and _uses_default_solver(screen, options, method))
    call: Caller = method.calls(screen) if method.calls else pooled() if by_pooled else mixtures
    controls = _controls(screen, call, options.control, by_sample=method.is_first_release)

    def depth_evidence() -> tuple[Caller, Controls]:
        if isinstance(call, Priors) or not is_count:
            return call, controls
        with quiet_repeat():
            return pooled(), _controls(screen, pooled(), "complement" if options.control == "complement" else "auto")

    found = Depth(screen.depth, depth_reason)
    if size_factor == "robust":
        known, codes = depth(screen), None if groups is None else groups.codes
        found = robust_depth(screen, depth_evidence, codes) if known is None else Depth(known, "as stored")
        screen = screen.with_depth(found.values)
    logger.info(f"The depth is {found.reason}.")
    reasons |= {"controls": controls.reason, "size_factor": found.reason}
    return Prepared(screen, options, method, runner, call, mixtures, controls, reasons, groups, found)
