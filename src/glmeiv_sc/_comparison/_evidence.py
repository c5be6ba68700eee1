"""The second stage: what the guides say of each cell, by the pooled model, the paper's guide GLM, or given calls."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from .._guides._candidates import Caller, Priors
from .._guides._mixtures import Mixtures
from .._guides._pooled._on_screen import PooledPriors
from .._runtime._runner import Runner
from .._screen._notes import Note
from .._screen._screen import Screen
from .._statistics._families import NB
from ._cells import read_groups, select_screen
from ._comparison import Evidence, Known, Setting, Solver
from ._guide_model import choose_guide_model, needs_nb_guides


class _Models(NamedTuple):
    """The two models of one screen's guide counts. Each is fitted when it is first called."""

    mixtures: Mixtures
    pooled: Callable[[], PooledPriors]

    @classmethod
    def of(cls, screen: Screen, runner: Runner, known: Known) -> "_Models":
        return cls(Mixtures.of(screen, runner), cache(partial(PooledPriors, screen, runner, known.assignments)))


def given_calls(setting: Setting) -> Priors:
    screen = setting.screen
    return Priors(screen.inputs.calls(setting.method.calls)[screen.cells.grna_rows])


def _solver(setting: Setting) -> Solver:
    """The one choice between the default estimator and the paper's solver."""
    options = setting.options
    if setting.screen.family.code > NB:
        return Solver.PAPER
    if options.responders or options.replicate:
        return Solver.DEFAULT
    if setting.method.is_glmeiv:
        return Solver.DEFAULT if options.grna_model == "pooled" else Solver.PAPER
    # A regression on calls is the paper's plain GLM, unless it is balanced or has more batches than that can take.
    is_plain = not (options.balance or setting.screen.cells.is_wide or setting.method.name == "glmeiv")
    return Solver.PAPER if is_plain else Solver.DEFAULT


def _with_cells_for_paper(setting: Setting) -> Setting:
    """The paper's model cannot take cells without guide UMIs. The notes are those that are new with the change."""
    first = setting.screen
    screen = select_screen(first.inputs, setting.options, setting.method, first.joined)
    groups, _ = read_groups(screen, setting.options.groupby)
    notes = tuple(note for note in screen.cells.notes if note not in first.cells.notes)
    return setting._replace(screen=screen, groups=groups, notes=notes)


def _with_guide_model(setting: Setting, models: _Models, runner: Runner, known: Known) -> tuple[Setting, _Models]:
    """Let the guide counts choose their model and their family."""
    model, reason = choose_guide_model(setting.screen, models.mixtures, models.pooled)
    options = replace(setting.options, grna_model=model)
    is_nb = model == "paper" and needs_nb_guides(setting.screen, models.mixtures)
    if is_nb:
        options = replace(options, grna_family="nb")
        reason += "; NB guide counts fit better"
    setting = setting._replace(options=options, reasons=setting.reasons | {"grna_model": reason})
    if is_nb or (model == "paper" and setting.screen.inputs.has_guide_free_cells):
        setting = _with_cells_for_paper(setting)
        models = _Models.of(setting.screen, runner, known)
    if is_nb:
        # A checkpoint must keep these mixtures apart from the Poisson ones that led to them.
        models = models._replace(mixtures=Mixtures.of(setting.screen, runner.within("nb")))
    return setting, models


def _caller(setting: Setting, models: _Models, solver: Solver) -> Caller:
    if setting.method.is_on_calls:
        return given_calls(setting)
    if setting.options.grna_model == "pooled" or (solver == Solver.DEFAULT and setting.screen.grna_family.is_count):
        return models.pooled()
    return models.mixtures


def weigh_guides(setting: Setting, runner: Runner, known: Known) -> tuple[Setting, Evidence, Solver]:
    """The setting comes back with its guide model chosen, the cells that this can take, and this stage's notes."""
    setting = setting._replace(notes=())
    models = _Models.of(setting.screen, runner, known)
    if setting.method.is_glmeiv:
        if setting.options.grna_model == "auto":
            setting, models = _with_guide_model(setting, models, runner, known)
        choice = Note(f"The guide model is {setting.options.grna_model!r}: {setting.reasons['grna_model']}.")
        setting = setting._replace(notes=(*setting.notes, choice))
    solver = _solver(setting)
    evidence = Evidence(call=_caller(setting, models, solver), mixtures=models.mixtures, pooled=models.pooled)
    return setting, evidence, solver
