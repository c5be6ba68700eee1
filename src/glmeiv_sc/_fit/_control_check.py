"""The screen's own check of a fit: each control guide is tested against the others, where it should show nothing.

A guide that plainly does is set aside. If the rest scatter more than chance would have them, all errors follow.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import digest, place_rows
from .._comparison._comparison import Comparison, GuideScatter, Solver
from .._comparison._controls import PairCells, Target
from .._comparison._scatter import Scatter, Tests, mean_square, p_of_scatter, usual_level
from .._comparison._verdict import Verdict, coverages, failures, guide_table, of_suspects
from .._effects._depth import with_all_calls
from .._estimator._chunks import as_matrices, every_pair
from .._estimator._effects import Detail, Effects
from .._estimator._widening import Widening, control_targets, exposures, guide_sizes, tests_of
from .._guides._candidates import from_calls
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._runtime._threads import ordered_map
from .._screen._library import GuideSet
from .._statistics import _rules as rules
from .._statistics._families import NB, POISSON
from .._statistics._significance import adjust, p_values
from .._types import Floats, Indices, Marks
from ._estimators import assemble

#: The genes are those with most UMIs in the control cells. Their number is limited by these numbers of pairs, under the
#: default estimator and under the paper's solver, and by this many counts in memory.
_MOST_PAIRS, _MOST_SLOW_PAIRS, _MOST_COUNTS = 160_000, 20_000, 30_000_000
_FEWEST_GENES, _FEWEST_DETECTED = 200, 10
#: The made-up guides, and the most cells that one has.
_N_MOCKS, _MOCK_CELLS = 24, 300
#: A guide has a broad effect if its mean z² is this many times the median guide's.
_BROAD = 2.0


class Scan(NamedTuple):
    """Control guides, and then any made-up ones, against the controls."""

    #: Each field as guides × groups × genes.
    effects: Effects
    #: For each guide.
    exposure: Floats

    def take(self, guides: Marks | slice) -> "Scan":
        return Scan(self.effects.take(guides), self.exposure[guides])

    @property
    def tests(self) -> Tests:
        return tests_of(self.effects, self.exposure[:, None, None])

    def per_guide(self, values: Floats) -> Floats:
        """Guides × their pairs."""
        return np.broadcast_to(values, self.effects.z.shape).reshape(len(self.exposure), -1)

    def mean_squares(self) -> Floats:
        return mean_square(Tests(*map(self.per_guide, self.tests)))


class ControlGuides:
    """The control guides that have cells, and the counts of those cells."""

    def __init__(self, comparison: Comparison, runner: Runner) -> None:
        controls, library = comparison.controls, comparison.controls.library
        self.runner = runner
        self.cells = np.zeros(comparison.screen.cells.n, bool)
        self.cells[comparison.call([library.controls])[0].called] = True
        self.cells &= True if controls.base is None else controls.base
        units = library.units(library.controls)
        sizes = guide_sizes(comparison, units, self.cells)
        is_testable = sizes >= rules.MIN_CHECKED_CELLS
        self.units: list[GuideSet] = [unit for unit, kept in zip(units, is_testable, strict=True) if kept]
        self.sizes = sizes[is_testable]
        options = replace(comparison.options.plain(), min_cells=rules.MIN_CHECKED_CELLS)
        self.comparison = replace(comparison, options=options, scatter=None)
        self.columns: Indices = np.empty(0, int)
        if len(self.units) >= 2:
            self.columns = runner.once("control-genes", lambda: {"columns": self._read[0]})["columns"]

    @property
    def usual_size(self) -> float:
        return float(np.median(self.sizes))

    @cached_property
    def _read(self) -> tuple[Indices, sparse.csc_matrix]:
        comparison, genes = self.comparison, self.comparison.screen.inputs.genes
        rows = np.sort(np.asarray(comparison.screen.cells.rna_rows)[self.cells])
        detected = genes.totals.column_detected
        best = np.argsort(-detected, kind="stable")
        affordable = np.cumsum(detected[best]) * len(rows) / genes.shape[0] <= _MOST_COUNTS
        affordable[:_FEWEST_GENES] = True
        columns = np.sort(best[affordable & (detected[best] >= _FEWEST_DETECTED)])
        counts = genes.block(rows, columns)
        most_pairs = _MOST_PAIRS if comparison.solver == Solver.DEFAULT else _MOST_SLOW_PAIRS
        n_genes = max(most_pairs // ((len(self.units) + _N_MOCKS) * comparison.n_groups), _FEWEST_GENES)
        best = np.argsort(-np.ravel(abs(counts).sum(axis=0)), kind="stable")
        kept = np.sort(best[counts.getnnz(axis=0)[best] >= _FEWEST_DETECTED][:n_genes])
        return columns[kept], place_rows(counts[:, kept], rows, genes.shape[0]).tocsc()

    def _mocks(self, cells: Indices, sizes: Floats) -> list[Target]:
        rng = np.random.default_rng(0)
        sizes = np.quantile(sizes, np.linspace(0.25, 1, _N_MOCKS)).clip(max=min(_MOCK_CELLS, len(cells) // 2))
        drawn = (np.sort(rng.choice(cells, int(size), replace=False)) for size in sizes)
        return [Target((), from_calls(own), PairCells()) for own in drawn]

    def scan(self, aside: Marks, with_mocks: bool) -> Scan:
        """The guides that are marked as `aside` are tested, but are no controls."""
        comparison = self.comparison
        controls = comparison.controls.without(self.chosen(aside), comparison.call).within(self.cells)
        comparison = replace(comparison, controls=controls)
        targets = control_targets(comparison, self.units)
        exposure = np.add(*exposures(comparison, targets, self.usual_size))
        if with_mocks:
            targets += self._mocks(np.flatnonzero(np.asarray(controls.base)), self.sizes[~aside])
            exposure = np.r_[exposure, np.ones(_N_MOCKS)]
        name = f"control-scan-{digest(aside, with_mocks)}"
        return Scan(Effects.loaded(self.runner.once(name, lambda: self._fit(comparison, targets))), exposure)

    def _fit(self, comparison: Comparison, targets: list[Target]) -> Result:
        estimator = assemble(comparison, targets, Detail.BRIEF, Runner()).estimator
        counts = self._read[1]

        def fit_genes(places: Indices) -> Effects:
            return estimator.fit(replace(every_pair(self.columns[places], len(targets)), counts=counts[:, places]))

        parts = np.array_split(np.arange(len(self.columns)), min(self.runner.n_workers, len(self.columns)))
        effects = Effects.end_to_end(list(ordered_map(fit_genes, parts, self.runner.n_workers)))
        shape = len(targets), comparison.n_groups, len(self.columns)
        return {name: values.reshape(shape) for name, values in as_matrices(effects, len(self.columns)).items()}

    def distances_from_all_cells(self, genes: Marks) -> Floats:
        """How far each guide's shares of these genes are from the whole screen's, as a sum of logs."""
        screen, counts = self.comparison.screen, self._read[1][:, genes].tocsr()
        totals, rna_rows = screen.inputs.genes.totals, np.asarray(screen.cells.rna_rows)
        usual = totals.column_sums[self.columns[genes]] / totals.row_sums.sum()
        distances = []
        for own in self.comparison.call(self.units):
            rows = rna_rows[own.called[self.cells[own.called]]]
            ratios = (np.ravel(counts[rows].sum(axis=0)) + 1) / (usual * totals.row_sums[rows].sum() + 1)
            distances.append(np.abs(np.log(ratios)).sum())
        return np.array(distances)

    def marks(self, names: list[str]) -> Marks:
        guides = self.comparison.controls.library.guides
        return np.array([guides[unit[0]] in names for unit in self.units], bool)

    def chosen(self, marks: Marks) -> GuideSet:
        return tuple(guide for unit, is_marked in zip(self.units, marks, strict=True) if is_marked for guide in unit)


def _is_discovery(z: Floats) -> Marks:
    return adjust(p_values(z, "two-sided")) < rules.CONTROL_FDR


def _plainly_differ(z: Floats) -> Marks:
    """The guides that lead in a gene with a discovery.

    A guide with a real effect is among the others' controls, and shows in them as a weaker, opposite one.
    """
    size = np.nan_to_num(np.abs(z))
    return (_is_discovery(z) & (size == size.max(axis=0))).any(axis=(1, 2))


class _Findings(NamedTuple):
    #: Of the real guides, with errors that follow any scatter.
    scan: Scan
    #: Their z before that.
    plain_z: Floats
    scatter: GuideScatter | None


def _learn(guides: ControlGuides, scan: Scan, aside: Marks) -> GuideScatter:
    tests = scan.take(~aside).tests
    lines = Tests(*(np.broadcast_to(own, tests.z.shape).reshape(-1, len(guides.columns)) for own in tests))
    rows = np.full(guides.comparison.screen.inputs.genes.shape[1], -1)
    rows[guides.columns] = np.arange(len(guides.columns))
    n_guides = int((~aside).sum())
    return GuideScatter(Scatter.learn(lines, n_guides), rows, guides.usual_size, (n_guides - 1) / n_guides)


def _scatters(guides: ControlGuides, real: Scan, mocks: Scan, aside: Marks) -> bool:
    squares, of_mocks = real.mean_squares(), mocks.mean_squares()
    counted, of_mocks = (squares > 0) & ~aside, of_mocks[of_mocks > 0]
    if counted.sum() < 2 or len(of_mocks) < 2:
        return False
    is_wide = p_of_scatter(squares[counted], guides.sizes[counted], of_mocks) < rules.SCATTER_P
    return is_wide or bool(_plainly_differ(real.effects.z[~aside]).any())


def _examine(guides: ControlGuides, aside: Marks) -> _Findings:
    """With `calibrate=True` the errors follow whatever scatter is seen. Otherwise it must be beyond chance."""
    comparison, n_guides = guides.comparison, len(guides.units)
    with_mocks = comparison.solver == Solver.DEFAULT and comparison.options.calibrate is not True
    scan = guides.scan(aside, with_mocks)
    real, mocks = scan.take(slice(n_guides)), scan.take(slice(n_guides, None))
    plain_z = real.effects.z.copy()
    if not np.isfinite(plain_z[~aside]).any() or (with_mocks and not _scatters(guides, real, mocks, aside)):
        return _Findings(real, plain_z, None)
    scatter = _learn(guides, real, aside)
    widened = Effects(**{name: values.flatten() for name, values in real.effects.arrays().items()})
    guide, _, gene = np.indices(plain_z.shape).reshape(3, -1)
    Widening(scatter, real.exposure, ~aside).apply(widened, guides.columns[gene], guide)
    effects = Effects(**{name: values.reshape(plain_z.shape) for name, values in widened.arrays().items()})
    return _Findings(Scan(effects, real.exposure), plain_z, scatter)


def _suspects(guides: ControlGuides, first: _Findings) -> Marks:
    """The guides that stand out from the usual scatter. More than a third would be the rule, and no exception."""
    z, n_guides = first.plain_z, len(first.plain_z)
    stands_out = _plainly_differ(z)
    if first.scatter is not None:
        tests = first.scan.tests._replace(z=z)
        level, power = usual_level(tests)
        # A guide with a broad effect makes up the scatter itself, and shows in its mean square.
        squares = np.nansum(z**2, axis=(1, 2)) / np.maximum(np.isfinite(z).sum(axis=(1, 2)), 1)
        is_broad = squares > _BROAD * np.median(squares)
        stands_out &= is_broad | _plainly_differ(z / np.sqrt(1 + level * tests.excess(power))) | (n_guides == 2)
    largest = np.nan_to_num(np.abs(z)).max(axis=(1, 2)) * stands_out
    if n_guides == 2 and largest.any():
        # Two guides differ from each other equally, so the targets' cells must say which is the odd one.
        distances = guides.distances_from_all_cells(np.asarray(_is_discovery(z).any(axis=(0, 1))))
        return distances > 2 * distances.min()
    worst = np.argsort(-largest, kind="stable")[: round(n_guides / 3)]
    return np.isin(np.arange(n_guides), worst) & (largest > 0)


def _advice(comparison: Comparison) -> str:
    """Only what this call has not tried."""
    options, steps = comparison.options, []
    if options.calibrate is False:
        steps.append("pass `calibrate=True`, which lets the errors follow these controls")
    if not options.balance and comparison.solver == Solver.DEFAULT:
        steps.append("leave `balance` on")
    if comparison.screen.family.code == POISSON:
        steps.append('use `family="nb"`')
    steps.append("if the cells are of several types or states, name that column in `covariates`")
    return f"To try: {'; '.join(steps)}."


def _judge(guides: ControlGuides, found: _Findings, is_suspect: Marks, are_set_aside: bool) -> Verdict:
    comparison, scan = guides.comparison, found.scan
    library, genes, alpha = comparison.controls.library, comparison.screen.inputs.genes, comparison.options.alpha
    names = [" + ".join(library.guides[list(unit)]) for unit in guides.units]
    table = guide_table(names, guides.sizes, scan.per_guide(scan.effects.z), is_suspect)
    aside = is_suspect & are_set_aside
    is_counted = np.isfinite(scan.effects.z) & ~aside[:, None, None]
    set_aside, doubt = list(library.guides[list(guides.chosen(aside))]), comparison.reasons.get("doubt", "")
    if aside.any() and not is_counted.any():
        text = f"{of_suspects(table, are_set_aside)} No other guide is left to check the last one by. {doubt}"
        return Verdict(False if doubt else None, text.strip(), table, set_aside, False)
    if not is_counted.any():
        return _unchecked(comparison, "the control guides have no pair with an estimate")
    guide, _, gene = np.nonzero(is_counted)
    is_rare = genes.totals.column_detected[guides.columns[gene]] <= rules.RARE_GENE * genes.shape[0]
    is_covered = ((scan.effects.ci_low <= 0) & (scan.effects.ci_high >= 0))[is_counted]
    covered = coverages(is_covered, guide, is_rare, alpha)
    failed = failures(covered, scan.effects.z[is_counted], alpha)

    subject = f"The {np.count_nonzero(~aside):,} {'other ' if aside.any() else ''}control guides"
    sentences = [of_suspects(table, are_set_aside)]
    if found.scatter is not None:
        spread = np.sqrt(np.mean(found.plain_z[is_counted][~is_rare | is_rare.all()] ** 2))
        sentences.append(f"{subject} scatter (z has a spread of {spread:.2f}), and all errors allow for that.")
        subject = "They then"
    if failed:
        sentences += [f"{subject} are miscalibrated: {', and '.join(failed)}.", _advice(comparison)]
    else:
        share = covered["common"].share
        sentences.append(f"{subject} show no effect: {share:.1%} of their {1 - alpha:.0%} intervals include no change.")
    text = " ".join(filter(None, [*sentences, doubt]))
    return Verdict(not failed and not doubt, text, table, set_aside, found.scatter is not None)


def _unchecked(comparison: Comparison, reason: str) -> Verdict:
    if comparison.options.calibrate:
        raise ValueError(
            f"`calibrate=True` cannot be honoured, since {reason}. Name the controls' target with `control_label=`, or "
            "leave `calibrate` out."
        )
    doubt = comparison.reasons.get("doubt", "")
    no_guides = guide_table([], np.empty(0), np.empty((0, 0)), np.empty(0, bool))
    return Verdict(False if doubt else None, f"Not made, since {reason}. {doubt}".strip(), no_guides, [], False)


def _as_checked(comparison: Comparison) -> Comparison:
    """Where the guide counts chose the paper's solver, the default estimator stands in. It is far quicker."""
    if comparison.options.calibrate is None and comparison.is_glmeiv and comparison.screen.family.code <= NB:
        return replace(with_all_calls(comparison), solver=Solver.DEFAULT)
    return comparison


def check_controls(comparison: Comparison, runner: Runner) -> tuple[Verdict, GuideScatter | None]:
    """With `calibrate=False` nothing is mended, and the verdict is on the fit as it stands."""
    if (n_guides := len(comparison.controls.library.controls)) < 2:
        return _unchecked(comparison, f"it needs 2 non-targeting guides, and the library has {n_guides}"), None
    guides = ControlGuides(_as_checked(comparison), runner)
    if not len(guides.columns):
        return _unchecked(comparison, "the control guides have too few cells or UMIs"), None
    nothing = aside = np.zeros(len(guides.units), bool)
    with np.errstate(all="ignore"):
        found = first = _examine(guides, nothing)
        if (suspects := _suspects(guides, first)).any():
            # A suspect stays aside if the scatter of the others does not explain it.
            found = _examine(guides, suspects)
            aside = suspects & _is_discovery(found.scan.effects.z).any(axis=(1, 2))
            if (aside != suspects).any():
                found = _examine(guides, aside) if aside.any() else first
        if comparison.options.calibrate is False:
            return _judge(guides, _Findings(guides.scan(nothing, False), first.plain_z, None), aside, False), None
        return _judge(guides, found, aside, True), found.scatter


def _scatter_behind(verdict: Verdict, comparison: Comparison, runner: Runner) -> GuideScatter:
    guides = ControlGuides(_as_checked(comparison), runner)
    aside = guides.marks(verdict.set_aside)
    with np.errstate(all="ignore"):
        return _learn(guides, guides.scan(aside, False), aside)


def with_checked_controls(comparison: Comparison, runner: Runner, verdict: Verdict | None) -> Comparison:
    """The stage. A `verdict` that is known from the fit is followed."""
    if verdict is not None:
        scatter = _scatter_behind(verdict, comparison, runner) if verdict.is_widened else None
    elif comparison.options.calibrate is False:
        return comparison
    else:
        verdict, scatter = check_controls(comparison, runner)
    set_aside = tuple(comparison.controls.library.guides.get_indexer(verdict.set_aside).tolist())
    return replace(
        comparison, controls=comparison.controls.without(set_aside, comparison.call), verdict=verdict, scatter=scatter
    )
