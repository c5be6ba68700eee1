"""Finding the design: the columns of `obs` that the experimenter set, within which cells are then compared."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from .._arrays import incidence, largest_in_rows
from .._messages import some
from .._options import Options
from .._screen._column_names import BARCODE_SUFFIX, Role, barcode_suffixes, role_of
from .._screen._design import MAX_COLUMNS, MAX_LEVELS, CellTable, as_list, levels_term, numbered_as_levels, variables
from .._screen._inputs import Inputs
from .._screen._modalities import Modalities
from .._screen._notes import Loudness, Note
from .._screen._screen import JoinedRows
from .._statistics import _rules as rules
from .._types import Indices

#: Whether a column goes with the genes is judged on this many cells and genes.
_SAMPLED_CELLS = 3000
_SAMPLED_GENES = 300
#: Reading every cell's name is slow, and this many show whether they have a suffix.
_SAMPLED_NAMES = 2000


class Factor(NamedTuple):
    name: str
    #: Each cell's level. The cells without a value have one of their own.
    codes: Indices

    @property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1

    def determines(self, other: "Factor") -> bool:
        """Whether each of its levels lies within one of the other's, as a sample does within its donor."""
        return len(pd.unique(self.codes * other.n_levels + other.codes)) == self.n_levels


class FoundDesign(NamedTuple):
    #: The given covariates, and then those that were found.
    covariates: list[str]
    #: Under `design`, what was decided. Under `doubt`, why the fit may be wrong although its controls look right.
    reasons: dict[str, str]
    notes: list[Note]


def _p_of_independence(table: sparse.csr_matrix) -> float:
    """Pearson's test on a table of counts, as χ² = n (Σ count² / (row sum × column sum) − 1), which skips its zeros."""
    row_sums = np.ravel(table.sum(axis=1))
    column_sums = np.ravel(table.sum(axis=0))
    seen = table.tocoo()
    statistic = row_sums.sum() * (np.sum(seen.data**2 / (row_sums[seen.row] * column_sums[seen.col])) - 1)
    freedom = (np.count_nonzero(row_sums) - 1) * (np.count_nonzero(column_sums) - 1)
    return float(chdtrc(freedom, max(statistic, 0))) if freedom > 0 else 1.0


class MainTargets:
    """Each cell's target with the most guide UMIs. That is rough, but it needs no model, and so no design."""

    def __init__(self, inputs: Inputs, grna_rows: Indices) -> None:
        library = inputs.library
        # The controls come last, so that a tie goes to a target.
        groups = [*sorted(set(library.targeting.values())), library.controls]
        counts = inputs.guides.columns(rows=grna_rows, layout="csr")
        by_target = sparse.csr_matrix(counts @ incidence(groups, len(library.guides)).T)
        #: A place among the targets, or -1 for a cell without guide UMIs.
        self.codes, largest = largest_in_rows(by_target)
        self.n_targets = len(groups)
        has_reads = self.codes >= 0
        shares = largest[has_reads] / np.ravel(by_target.sum(axis=1))[has_reads]
        self.is_low_moi = bool(has_reads.any() and np.median(shares) >= rules.MAIN_TARGET_SHARE)

    def table(self, factor: Factor) -> sparse.csr_matrix:
        """The numbers of cells, as targets × levels. The last row is the controls'."""
        has_reads = self.codes >= 0
        places = self.codes[has_reads], factor.codes[has_reads]
        return sparse.csr_matrix((np.ones(has_reads.sum()), places), (self.n_targets, factor.n_levels))

    def go_with(self, factor: Factor) -> bool:
        """Whether the targets differ in their levels, from each other or together from the controls."""
        table = self.table(factor)
        all_targets = sparse.csr_matrix(table[:-1].sum(axis=0))
        controls_and_rest = sparse.vstack([table[-1], all_targets], "csr")
        return min(_p_of_independence(table), _p_of_independence(controls_and_rest)) < rules.BEYOND_CHANCE

    def information_left(self, factor: Factor, against_controls: bool) -> float:
        """The share of the information on the effects that is left when cells are compared only within a level.

        A level with n cells of a target and m to compare them with has the information nm / (n + m).
        """
        table = self.table(factor)
        targets = table[:-1].tocoo()
        controls = table[-1]
        target_sizes = np.ravel(targets.sum(axis=1))
        if against_controls and controls.sum() >= rules.MIN_CONTROL_CELLS:
            others_in_level = controls.toarray()[0, targets.col]
            others = controls.sum()
        else:
            others_in_level = np.ravel(table.sum(axis=0))[targets.col] - targets.data
            others = table.sum() - target_sizes
        within = np.sum(targets.data * others_in_level / (targets.data + others_in_level))
        overall = np.sum(target_sizes * others / np.maximum(target_sizes + others, 1))
        return float(within / overall) if overall else 1.0


class _Factors:
    """The columns of `obs` that sort the cells into a few levels."""

    def __init__(self, modalities: Modalities, rna_rows: Indices | None, grna_rows: Indices) -> None:
        self.modalities = modalities
        self.table = CellTable(modalities, rna_rows, grna_rows)

    def factor(self, name: str) -> Factor | None:
        values = self.table.column(name)
        if values is None:
            return None
        codes, _ = pd.factorize(values, use_na_sentinel=False)
        factor = Factor(name, codes)
        most_levels = min(MAX_LEVELS, len(values) / rules.CELLS_PER_LEVEL)
        return factor if 1 < factor.n_levels <= most_levels else None

    def _names(self) -> Iterator[str]:
        modalities = self.modalities
        yield from (name for name in modalities.data.obs if ":" not in str(name))
        for mod in filter(None, (modalities.rna_mod, modalities.grna_mod)):
            for name in modalities.data.mod[mod].obs:
                yield f"{mod}:{name}" if self.table.is_ambiguous(name) else name
        cells = modalities.grna.obs_names
        if barcode_suffixes(cells[:: len(cells) // _SAMPLED_NAMES + 1]).nunique() > 1:
            yield BARCODE_SUFFIX

    def factors(self) -> list[Factor]:
        """The finest first, since those may determine the others."""
        names = [name for name in dict.fromkeys(self._names()) if isinstance(name, str)]
        factors = filter(None, [self.factor(name) for name in names if role_of(name) != Role.MEASURED])
        return sorted(factors, key=lambda factor: -factor.n_levels)


def find_runs(modalities: Modalities) -> list[str]:
    """The columns that say how the guide modality's cells were handled, the finest first."""
    factors = _Factors(modalities, None, np.arange(modalities.grna.n_obs)).factors()
    return [factor.name for factor in factors if role_of(factor.name) == Role.RUN]


class _Columns(_Factors):
    """The factors of a fit's cells, with the targets and the genes that they may go with."""

    def __init__(self, inputs: Inputs, joined: JoinedRows) -> None:
        self.inputs = inputs
        self.rna_rows, self.grna_rows = joined
        super().__init__(inputs.modalities, self.rna_rows, self.grna_rows)

    @cached_property
    def targets(self) -> MainTargets:
        return MainTargets(self.inputs, self.grna_rows)

    @cached_property
    def _expression(self) -> tuple[Indices, pd.DataFrame]:
        """A sample of the cells, and their best genes' log expression less the mean of their target's cells."""
        genes = self.inputs.genes
        cells = np.unique(np.linspace(0, len(self.rna_rows) - 1, _SAMPLED_CELLS).astype(int))
        best = np.sort(np.argsort(-genes.totals.column_detected, kind="stable")[:_SAMPLED_GENES])
        counts = genes.block(self.rna_rows[cells], best).toarray()
        depth = genes.totals.row_sums[self.rna_rows[cells]] + 1
        logs = pd.DataFrame(np.log1p(np.maximum(counts, 0) * (np.median(depth) / depth)[:, None]))
        return cells, logs - logs.groupby(self.targets.codes[cells]).transform("mean")

    def goes_with_genes(self, factor: Factor) -> bool:
        """By an analysis of variance of each gene, among cells of the same target."""
        cells, residuals = self._expression
        levels = residuals.groupby(factor.codes[cells])
        between = (levels.mean() ** 2).mul(levels.size(), axis=0).sum().to_numpy()
        within = (residuals**2).sum().to_numpy() - between
        freedom_between = max(levels.ngroups - 1, 1)
        freedom_within = max(len(cells) - levels.ngroups, 1)
        f_ratio = between / freedom_between / (within / freedom_within + 1e-12)
        p_values = fdtrc(freedom_between, freedom_within, f_ratio)
        return bool(p_values.min() * len(p_values) < rules.BEYOND_CHANCE)


def _has_room(factors: list[Factor]) -> bool:
    """Whether a design can take these factors. Only the finest one's levels do not count as columns."""
    sizes = [factor.n_levels for factor in factors]
    return sum(sizes) - max(sizes) <= MAX_COLUMNS / 2


class _Fates(NamedTuple):
    """The names of the factors, by what becomes of them."""

    adopted: list[str]
    #: Runs that the targets and their controls do not share.
    confounded: list[str]
    #: These go with both the targets and the genes, and may have been set by the experimenter.
    doubtful: list[str]
    #: So do these, but they are states of the cells, and so count as effects.
    states: list[str]


def _decide_fates(columns: _Columns, settled: list[Factor], may_adopt: bool) -> _Fates:
    """`settled` has the factors that the user has given a role."""
    fates = _Fates(adopted=[], confounded=[], doubtful=[], states=[])
    in_design = list(settled)
    for factor in columns.factors():
        if any(other.determines(factor) for other in in_design):
            continue
        role = role_of(factor.name)
        targets = columns.targets
        # At high MOI the other targets' cells are the controls, so a run needs no control guides.
        information = targets.information_left(factor, against_controls=targets.is_low_moi or role != Role.RUN)
        goes_with_targets = targets.go_with(factor)
        can_adopt = may_adopt and role in (Role.RUN, Role.CONDITION) and _has_room([*in_design, factor])
        if goes_with_targets and information < rules.CONFOUNDED:
            # Any other such column only restates the targets.
            if role == Role.RUN:
                fates.confounded.append(factor.name)
        elif can_adopt and (goes_with_targets or information >= rules.CHEAP_FACTOR):
            fates.adopted.append(factor.name)
            in_design.append(factor)
        elif goes_with_targets and columns.goes_with_genes(factor):
            if role == Role.STATE:
                fates.states.append(factor.name)
            else:
                fates.doubtful.append(factor.name)
    return fates


def _decisions(fates: _Fates) -> Iterator[str]:
    if fates.adopted:
        yield f"found {some(fates.adopted, 10)} in `obs`"
    if fates.states:
        yield f"the targets differ in {some(fates.states)}, which counts as their effect"


def _doubts(fates: _Fates) -> Iterator[str]:
    if fates.confounded:
        yield (
            f"The screen is confounded: a target's cells hardly ever have the same {some(fates.confounded)} as their "
            "controls, so no fit can tell a difference between those from an effect."
        )
    if fates.doubtful:
        yield (
            f"Both the targets and the genes differ with {some(fates.doubtful)}, which then looks like an effect. If "
            "that is something you set, such as a run or a condition, name it in `covariates`."
        )


def find_design(inputs: Inputs, joined: JoinedRows, options: Options, outcomes: Collection[str]) -> FoundDesign:
    """Without `balance` nothing is added, but what should have been is named. `outcomes` are left alone."""
    columns = _Columns(inputs, joined)
    given = as_list(options.covariates)
    if options.balance:
        given = numbered_as_levels(columns.table, given)
    settled_names = [*variables(given), *filter(None, (options.groupby, options.replicate)), *outcomes]
    settled = list(filter(None, map(columns.factor, settled_names)))
    fates = _decide_fates(columns, settled, may_adopt=bool(options.balance))

    reasons = {}
    notes = []
    if decisions := "; ".join(_decisions(fates)):
        reasons["design"] = decisions
    if doubt := " ".join(_doubts(fates)):
        reasons["doubt"] = doubt
        notes.append(Note(doubt, Loudness.WARNING))
    return FoundDesign([*given, *map(levels_term, fates.adopted)], reasons, notes)
