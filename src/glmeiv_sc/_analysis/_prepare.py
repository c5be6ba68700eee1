"""The first step: the cells, the guide evidence, the controls and the depth. None depends on the pairs."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._engine._blas import one_blas_thread
from .._engine._checkpoint import Checkpoint
from .._engine._runner import Runner
from .._messages import logger, quiet_repeat, tell, warn
from .._screen._inputs import Inputs
from .._screen._screen import Screen
from .._types import Floats
from ..model import _rules as rules
from ..model._families import NB
from . import _guide_model as guide_model
from ._balance import TURN_OFF, add_sample, like_with_like
from ._candidates import Caller, Priors
from ._controls import Controls, Evidence, choose_controls, deep_enough
from ._depth import robust_depth, why_library_size_stands
from ._groups import Groups
from ._mixtures import Mixtures
from ._options import GLMEIV, Method, Options, SizeFactor
from ._pooled import PooledPriors
from ._prepared import Depth, Prepared
from ._vectors import find_vectors


def _wants_balance(inputs: Inputs, options: Options, method: Method) -> bool:
    """Unless the user says, it is off only for the paper's methods: its model, and a regression on a library size."""
    if options.balance is not None or method.is_first_release:
        return bool(options.balance)
    if method.is_glmeiv or options.responders:
        return (guide_model.settled_by_options(options) or ("pooled",))[0] == "pooled"
    return options.size_factor == "robust" and not why_library_size_stands(inputs)


def _uses_default_solver(screen: Screen, options: Options, method: Method) -> bool:
    if screen.family.code > NB or method.is_first_release:
        return False
    if method.is_glmeiv or options.responders:
        return options.grna_model == "pooled" or options.responders
    has_many = screen.cells.design.n_batches > rules.MANY_BATCHES and not options.exact
    return screen.cells.is_wide or has_many or bool(options.balance)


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
    if options.size_factor == "robust":
        # The first estimator knew totals only by name, and its fingerprints rest on that.
        recorded = inputs.named_totals if method.estimator == 1 else inputs.recorded_totals
        totals = recorded[1] if recorded else totals
    keep = method.is_glmeiv and options.grna_model != "paper"
    return Screen.build(inputs, family, grna_family, totals, needs_grna_depth=method.needs_depth, keep_guide_free=keep)


def _controls(
    screen: Screen, call: Caller, request: str, *, balance: bool, by_sample: bool = False
) -> tuple[Controls, dict[str, Floats] | None]:
    """With `balance`, also the covariates for a cell's uptake of guides."""
    inputs, totals, library = screen.inputs, screen.inputs.guides.totals, screen.inputs.library
    # A matrix of calls has no library size to compare with, but a part of a library leaves most cells empty.
    is_partial = inputs.is_partial if totals.largest > 1 else bool(np.mean(totals.row_detected > 0) < 0.5)
    reliable, moi = np.ones(screen.cells.n, bool), inputs.stated_moi
    if by_sample or not isinstance(call, Priors):
        reliable = deep_enough(screen.model.grna.offset) if isinstance(call, Mixtures) else reliable
        evidence = Evidence(library, call, totals.column_sums, reliable, is_partial, True, moi)
        return choose_controls(request, evidence), None
    has_unseen = None
    if is_partial and totals.largest > 1 and request == "auto":
        has_unseen = (inputs.grna_depth > 2 * totals.row_sums)[screen.cells.grna_rows]
    library = find_vectors(library, call.calls)
    evidence = Evidence(library, call, totals.column_sums, reliable, is_partial, False, moi, has_unseen, balance)
    controls = choose_controls(request, evidence)
    return like_with_like(screen, call, controls, is_partial) if balance else (controls, None)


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
    options = replace(options, size_factor=size_factor, min_cells=least)
    if balance := _wants_balance(inputs, options, method):
        add_sample(inputs)
    model = chosen[0] if chosen else "auto"
    options = replace(options, grna_model=model, balance=balance, covariates=inputs.source.covariates)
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

    is_count, is_default = screen.grna_family.is_count, _uses_default_solver(screen, options, method)
    by_pooled = chosen[0] == "pooled" or (is_count and is_default)
    call: Caller = method.calls(screen) if method.calls else pooled() if by_pooled else mixtures
    balance &= is_default
    controls, uptake = _controls(screen, call, options.control, balance=balance, by_sample=method.is_first_release)
    found = Depth(screen.depth, depth_reason)
    prepared = Prepared(
        screen, options, method, runner, call, mixtures, controls, reasons, groups, found, is_default, uptake
    )

    def for_depth(values: Floats) -> Prepared:
        """The shifts in depth always come from the default estimator."""
        own = replace(prepared, screen=screen.with_depth(values), method=GLMEIV, uses_default_solver=True)
        if isinstance(call, Priors) or not is_count:
            return own
        request = "complement" if options.control == "complement" else "auto"
        with quiet_repeat():
            return replace(own, call=pooled(), controls=_controls(screen, pooled(), request, balance=False)[0])

    if size_factor == "robust":
        known = depth(screen)
        found = robust_depth(screen, for_depth) if known is None else Depth(known, "as stored")
        prepared = replace(prepared, screen=screen.with_depth(found.values), depth=found)
    logger.info(f"The depth is {found.reason}.")
    reasons |= {"controls": controls.reason, "size_factor": found.reason}
    if prepared.uptake is not None:
        strong = ["the strong targets in each cell"] if controls.kind == "complement" else []
        if added := ", ".join(prepared.added_terms + strong):
            logger.info(f"To compare like with like, the design also has: {added}. {TURN_OFF}")
    return prepared
