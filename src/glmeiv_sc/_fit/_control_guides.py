"""Testing each control guide against the others, on the genes that say most."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import digest, place_rows
from .._comparison._comparison import Comparison, Solver
from .._comparison._controls import PairCells, Target
from .._comparison._scatter import Tests, mean_square
from .._estimator._chunks import as_matrices, every_pair
from .._estimator._effects import Detail, Effects
from .._estimator._widening import control_targets, exposures, guide_sizes, tests_of
from .._guides._candidates import from_calls
from .._runtime._runner import Runner
from .._runtime._tasks import Result
from .._runtime._threads import ordered_map
from .._screen._library import GuideSet
from .._statistics import _rules as rules
from .._types import Floats, Indices, Marks
from ._estimators import assemble

#: The genes are limited to this many pairs under the default estimator, and to this many under the paper's solver.
_MOST_PAIRS = 160_000
_MOST_SLOW_PAIRS = 20_000
#: They are also limited to this many counts in memory.
_MOST_COUNTS = 30_000_000
#: Neither limit leaves fewer genes than this.
_FEWEST_GENES = 200
#: A gene needs a UMI in this many control cells.
_FEWEST_DETECTED = 10
#: The number of made-up guides, and the most cells that one has.
_N_MOCKS = 24
_MOCK_CELLS = 300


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
        """The values as guides × their pairs."""
        return np.broadcast_to(values, self.effects.z.shape).reshape(len(self.exposure), -1)

    def mean_squares(self) -> Floats:
        return mean_square(Tests(*map(self.per_guide, self.tests)))


class _CheckedGenes(NamedTuple):
    #: Their columns in the gene matrix, ascending.
    columns: Indices
    #: That matrix's rows × these genes, with counts only in the control cells.
    counts: sparse.csc_matrix


def _control_cells(comparison: Comparison) -> Marks:
    controls = comparison.controls
    (candidates,) = comparison.call([controls.library.controls])
    cells = np.zeros(comparison.screen.cells.n, bool)
    cells[candidates.called] = True
    return cells if controls.base is None else cells & controls.base


def _mock_guides(cells: Indices, real_sizes: Floats) -> list[Target]:
    """Guides made up of random control cells, in the sizes of the larger three quarters of the real ones."""
    rng = np.random.default_rng(0)
    sizes = np.quantile(real_sizes, np.linspace(0.25, 1, _N_MOCKS)).clip(max=min(_MOCK_CELLS, len(cells) // 2))
    draws = [np.sort(rng.choice(cells, int(size), replace=False)) for size in sizes]
    return [Target(group=(), candidates=from_calls(drawn), pair_cells=PairCells()) for drawn in draws]


class ControlGuides:
    """The control guides that have cells, and the counts of those cells. The guides of one vector are one unit."""

    def __init__(self, comparison: Comparison, runner: Runner) -> None:
        self.runner = runner
        self.cells = _control_cells(comparison)
        library = comparison.controls.library
        units = library.units(library.controls)
        sizes = guide_sizes(comparison, units, self.cells)
        is_testable = sizes >= rules.MIN_CHECKED_CELLS
        self.units: list[GuideSet] = [unit for unit, kept in zip(units, is_testable, strict=True) if kept]
        self.sizes = sizes[is_testable]
        options = replace(comparison.options.plain(), min_cells=rules.MIN_CHECKED_CELLS)
        self.comparison = replace(comparison, options=options, scatter=None)
        #: The checked genes' columns. A checkpoint keeps them, so that a resumed run need not read the counts.
        self.columns: Indices = np.empty(0, int)
        if len(self.units) >= 2:
            self.columns = runner.once("control-genes", lambda: {"columns": self._genes.columns})["columns"]

    @property
    def usual_size(self) -> float:
        return float(np.median(self.sizes))

    def _columns_to_read(self, n_cells: int) -> Indices:
        """The most widely detected genes, as far as their counts in this many cells fit in memory."""
        genes = self.comparison.screen.inputs.genes
        detected = genes.totals.column_detected
        best = np.argsort(-detected, kind="stable")
        is_affordable = np.cumsum(detected[best]) * n_cells / genes.shape[0] <= _MOST_COUNTS
        is_affordable[:_FEWEST_GENES] = True
        return np.sort(best[is_affordable & (detected[best] >= _FEWEST_DETECTED)])

    @cached_property
    def _genes(self) -> _CheckedGenes:
        """The genes with the most UMIs in the control cells."""
        comparison = self.comparison
        genes = comparison.screen.inputs.genes
        rows = np.sort(np.asarray(comparison.screen.cells.rna_rows)[self.cells])
        columns = self._columns_to_read(len(rows))
        counts = genes.block(rows, columns)
        most_pairs = _MOST_PAIRS if comparison.solver == Solver.DEFAULT else _MOST_SLOW_PAIRS
        n_lines = (len(self.units) + _N_MOCKS) * comparison.n_groups
        n_genes = max(most_pairs // n_lines, _FEWEST_GENES)
        best = np.argsort(-np.ravel(abs(counts).sum(axis=0)), kind="stable")
        best = best[counts.getnnz(axis=0)[best] >= _FEWEST_DETECTED]
        kept = np.sort(best[:n_genes])
        return _CheckedGenes(columns[kept], place_rows(counts[:, kept], rows, genes.shape[0]).tocsc())

    def scan(self, aside: Marks, with_mocks: bool) -> Scan:
        """The guides that are marked as `aside` are tested, but are no controls."""
        controls = self.comparison.controls.without(self.chosen(aside), self.comparison.call).within(self.cells)
        comparison = self.comparison.with_controls(controls)
        targets = control_targets(comparison, self.units)
        exposure = np.add(*exposures(comparison, targets, self.usual_size))
        if with_mocks:
            targets += _mock_guides(np.flatnonzero(np.asarray(controls.base)), self.sizes[~aside])
            exposure = np.r_[exposure, np.ones(_N_MOCKS)]
        fields = self.runner.once(f"control-scan-{digest(aside, with_mocks)}", lambda: self._fit(comparison, targets))
        return Scan(Effects.loaded(fields), exposure)

    def _fit(self, comparison: Comparison, targets: list[Target]) -> Result:
        estimator = assemble(comparison, targets, Detail.BRIEF, Runner()).estimator
        counts = self._genes.counts
        n_genes = len(self.columns)
        n_threads = self.runner.n_workers

        def fit_genes(places: Indices) -> Effects:
            chunk = every_pair(self.columns[places], len(targets))
            return estimator.fit(replace(chunk, counts=counts[:, places]))

        by_thread = np.array_split(np.arange(n_genes), min(n_threads, n_genes))
        effects = Effects.end_to_end(list(ordered_map(fit_genes, by_thread, n_threads)))
        shape = len(targets), comparison.n_groups, n_genes
        return {name: values.reshape(shape) for name, values in as_matrices(effects, n_genes).items()}

    def distances_from_all_cells(self, genes: Marks) -> Floats:
        """How far each guide's shares of these genes are from the whole screen's, as a sum of absolute log ratios."""
        screen = self.comparison.screen
        totals = screen.inputs.genes.totals
        rna_rows = np.asarray(screen.cells.rna_rows)
        counts = self._genes.counts[:, genes].tocsr()
        usual_shares = totals.column_sums[self.columns[genes]] / totals.row_sums.sum()
        distances = []
        for candidates in self.comparison.call(self.units):
            rows = rna_rows[candidates.called[self.cells[candidates.called]]]
            observed = np.ravel(counts[rows].sum(axis=0))
            expected = usual_shares * totals.row_sums[rows].sum()
            distances.append(np.abs(np.log((observed + 1) / (expected + 1))).sum())
        return np.array(distances)

    def marks(self, names: list[str]) -> Marks:
        """Marks the units of these guides."""
        guides = self.comparison.controls.library.guides
        return np.array([guides[unit[0]] in names for unit in self.units], bool)

    def chosen(self, marks: Marks) -> GuideSet:
        """The guides of the marked units."""
        return tuple(guide for unit, is_marked in zip(self.units, marks, strict=True) if is_marked for guide in unit)
