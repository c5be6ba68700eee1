"""What the tests of the control guides show: which guides have an effect, and how much the others scatter."""

from typing import NamedTuple

import numpy as np

from .._comparison._comparison import GuideScatter, Solver
from .._comparison._scatter import Scatter, Tests, p_of_scatter, usual_level
from .._comparison._verdict import are_discoveries
from .._estimator._effects import Effects
from .._estimator._widening import Widening
from .._statistics import _rules as rules
from .._types import Floats, Marks
from ._control_guides import ControlGuides, Scan

#: A guide has a broad effect if its mean z² is this many times the median guide's.
_BROAD = 2.0
#: The axes of one guide's pairs in a scan: its groups and its genes.
_PAIRS = (1, 2)


class Findings(NamedTuple):
    #: The real guides, with errors that follow any scatter.
    scan: Scan
    #: Their z before that.
    plain_z: Floats
    scatter: GuideScatter | None


def _plainly_differ(z: Floats) -> Marks:
    """Marks the guides that lead in a gene with a discovery.

    A guide with a real effect is among the others' controls, and shows in them as a weaker, opposite one.
    """
    abs_z = np.nan_to_num(np.abs(z))
    leads = abs_z == abs_z.max(axis=0)
    return (are_discoveries(z, rules.CONTROL_FDR) & leads).any(axis=_PAIRS)


def learn_scatter(guides: ControlGuides, scan: Scan, aside: Marks) -> GuideScatter:
    """The scatter of the guides that are not set `aside`."""
    tests = scan.take(~aside).tests
    n_genes = len(guides.columns)
    by_line = Tests(*[np.broadcast_to(field, tests.z.shape).reshape(-1, n_genes) for field in tests])
    rows = np.full(guides.comparison.screen.inputs.genes.shape[1], -1)
    rows[guides.columns] = np.arange(n_genes)
    n_guides = int((~aside).sum())
    return GuideScatter(
        scatter=Scatter.learn(by_line, n_guides),
        rows=rows,
        usual_size=guides.usual_size,
        weight=(n_guides - 1) / n_guides,
    )


def _scatter_beyond_chance(guides: ControlGuides, real: Scan, mocks: Scan, aside: Marks) -> bool:
    real_squares = real.mean_squares()
    is_counted = (real_squares > 0) & ~aside
    mock_squares = mocks.mean_squares()
    mock_squares = mock_squares[mock_squares > 0]
    if is_counted.sum() < 2 or len(mock_squares) < 2:
        return False
    if p_of_scatter(real_squares[is_counted], guides.sizes[is_counted], mock_squares) < rules.SCATTER_P:
        return True
    return bool(_plainly_differ(real.effects.z[~aside]).any())


def _widened(guides: ControlGuides, scan: Scan, scatter: GuideScatter, aside: Marks) -> Scan:
    shape = scan.effects.z.shape
    flat = Effects(**{name: values.flatten() for name, values in scan.effects.arrays().items()})
    guide, _, gene = np.indices(shape).reshape(len(shape), -1)
    Widening(learnt=scatter, exposure=scan.exposure, was_seen=~aside).apply(flat, guides.columns[gene], guide)
    return Scan(Effects(**{name: values.reshape(shape) for name, values in flat.arrays().items()}), scan.exposure)


def _examine(guides: ControlGuides, aside: Marks) -> Findings:
    """With `calibrate=True` the errors follow whatever scatter is seen. Otherwise it must be beyond chance."""
    comparison = guides.comparison
    with_mocks = comparison.solver == Solver.DEFAULT and comparison.options.calibrate is not True
    scan = guides.scan(aside, with_mocks)
    n_real = len(guides.units)
    real = scan.take(slice(n_real))
    mocks = scan.take(slice(n_real, None))
    plain_z = real.effects.z.copy()
    has_estimates = np.isfinite(plain_z[~aside]).any()
    if not has_estimates or (with_mocks and not _scatter_beyond_chance(guides, real, mocks, aside)):
        return Findings(real, plain_z, scatter=None)
    scatter = learn_scatter(guides, real, aside)
    return Findings(_widened(guides, real, scatter, aside), plain_z, scatter)


def _beyond_usual_scatter(findings: Findings) -> Marks:
    z = findings.plain_z
    tests = findings.scan.tests._replace(z=z)
    level, power = usual_level(tests)
    # A guide with a broad effect makes up the scatter itself, and shows in its mean square.
    mean_squares = np.nansum(z**2, axis=_PAIRS) / np.maximum(np.isfinite(z).sum(axis=_PAIRS), 1)
    is_broad = mean_squares > _BROAD * np.median(mean_squares)
    return is_broad | _plainly_differ(z / np.sqrt(1 + level * tests.excess(power)))


def _suspects(guides: ControlGuides, findings: Findings) -> Marks:
    """The guides that stand out from the usual scatter. More than a third would be the rule, and no exception."""
    z = findings.plain_z
    n_guides = len(z)
    stands_out = _plainly_differ(z)
    if n_guides == 2 and stands_out.any():
        # Two guides differ from each other equally, so the targets' cells must say which is the odd one.
        differing_genes = np.asarray(are_discoveries(z, rules.CONTROL_FDR).any(axis=(0, 1)))
        distances = guides.distances_from_all_cells(differing_genes)
        return distances > 2 * distances.min()
    if findings.scatter is not None:
        stands_out &= _beyond_usual_scatter(findings)
    largest_z = np.where(stands_out, np.nan_to_num(np.abs(z)).max(axis=_PAIRS), 0)
    worst = np.argsort(-largest_z, kind="stable")[: round(n_guides / 3)]
    return np.isin(np.arange(n_guides), worst) & stands_out


class Inquiry(NamedTuple):
    #: With every guide among the controls.
    first: Findings
    #: Marks the guides that behave like a perturbation.
    aside: Marks
    #: With those guides set aside.
    final: Findings


def inquire(guides: ControlGuides) -> Inquiry:
    """A suspect stays aside only if the scatter of the others does not explain it."""
    first = _examine(guides, aside=np.zeros(len(guides.units), bool))
    suspects = _suspects(guides, first)
    if not suspects.any():
        return Inquiry(first, suspects, final=first)
    final = _examine(guides, aside=suspects)
    aside = suspects & are_discoveries(final.scan.effects.z, rules.CONTROL_FDR).any(axis=_PAIRS)
    if not aside.any():
        final = first
    elif (aside != suspects).any():
        final = _examine(guides, aside)
    return Inquiry(first, aside, final)
