"""The tail of a target's distance from its controls, and the mean square of its true effects."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, stdtr

from ..._statistics import _rules as rules
from ..._types import Floats, Marks
from .._shrinkage import Likelihoods

#: The control guides' scatter carries over to guides of another size only to within this share.
_KAPPA_DOUBT = 0.25
#: The randomised SVD carries this many spare axes, through this many power iterations.
_SPARE_AXES = 5
_POWER_ITERATIONS = 2


def leading_axes(rows: Floats, n_axes: int) -> Floats:
    """Columns × the principal axes, by a randomised SVD. The test holds with any axes, so they need not be exact."""
    basis = rows.T @ np.random.default_rng(0).standard_normal((len(rows), n_axes + _SPARE_AXES), rows.dtype)
    for _ in range(_POWER_ITERATIONS):
        basis = rows.T @ (rows @ np.linalg.qr(basis).Q)
    basis = np.linalg.qr(basis).Q
    return basis @ np.linalg.svd(rows @ basis, full_matrices=False).Vh[:n_axes].T


class _Moments(NamedTuple):
    """Means of products of K_ij = <u_i, u_j>, over the ways in which two, three or four cells can be joined."""

    #: K_ij², K_ij³ and K_ij⁴.
    square: float
    cube: float
    quartic: float
    #: K_ij K_jk K_ki, and the same with one side doubled.
    triangle: float
    doubled_triangle: float
    #: K_ij² K_ik².
    fork: float
    #: K_ij K_jk K_kl K_li.
    ring: float

    @classmethod
    def of(cls, products: Floats) -> "_Moments":
        n = len(products)
        squares = products * products
        paths = products @ products
        np.fill_diagonal(paths, 0)
        quartic = np.sum(squares * squares, dtype=float) / n**2
        fork = (np.sum(squares.sum(axis=1, dtype=float) ** 2) - n**2 * quartic) / n**3
        return cls(
            square=np.sum(squares, dtype=float) / n**2,
            cube=np.sum(squares * products, dtype=float) / n**2,
            quartic=quartic,
            triangle=np.sum(paths * products, dtype=float) / n**3,
            doubled_triangle=np.sum(paths * squares, dtype=float) / n**3,
            fork=fork,
            ring=(np.sum(paths * paths, dtype=float) - n**3 * fork) / n**4,
        )


def distance_p(distance: Floats, by_chance: Floats, powers: Floats, products: Floats) -> Floats:
    """The tail of Σ e_i e_j <u_i, u_j> over pairs of different cells.

    `distance` is |Σ e u|², and `by_chance` is what cells add to it with themselves. `powers` is Σe², Σe³, Σe⁴ and Σe⁶.
    `products` holds <u_i, u_j> for some control cells, with 0 on its diagonal. One χ² law has the sum's skew and
    another its kurtosis, which a few cells of a rare kind raise. The longer of their tails is taken.
    """
    n = len(products)
    second, third, fourth, sixth = powers
    mean = _Moments.of(products)
    # The shares of the pairs, triples and quadruples of weights whose cells all differ.
    pairs = 1 - fourth / second**2
    triples = pairs * (2 * pairs - 1)
    quadruples = triples * (3 * pairs - 2)

    variance = 2 * second**2 * pairs * mean.square * n / (n - 1) + 1e-100
    third_cumulant = 8 * second**3 * triples * mean.triangle + 4 * (third**2 - sixth) * mean.cube
    of_two_cells = 8 * fourth**2 * pairs * (mean.quartic - 3 * mean.square**2)
    forks = second * fourth * (mean.fork - mean.square**2)
    of_three_cells = 48 * second * triples * (forks + 2 * third**2 * mean.doubled_triangle)
    of_four_cells = 48 * second**4 * quadruples * mean.ring
    skew = third_cumulant / variance**1.5
    kurtosis = (of_two_cells + of_four_cells + of_three_cells) / variance**2

    # A χ² with f degrees of freedom has the skew √(8/f) and the excess kurtosis 12/f.
    freedom = np.array([8 / np.maximum(skew, 0.01) ** 2, 12 / np.maximum(kurtosis, 1e-4)])
    chi_square = freedom + (distance - by_chance) * np.sqrt(2 * freedom / variance)
    return chdtrc(freedom, np.maximum(chi_square, 0)).max(axis=0)


def beyond_control_guides(
    ratio: Floats, error: Floats, reach: Floats, is_control: Marks, is_expected: bool
) -> tuple[Floats, Floats]:
    """Each target's `ratio` as it would be without scatter, and the p-value of its own among the control guides'.

    `ratio` is the distance over what independent cells give, and `error` its error for those. Scatter adds κ × `reach`
    to it, with one κ for all. A distance over many genes is so precise that the doubt about κ matters most.
    """
    kappa = (ratio - 1) / reach
    noise = (error / reach) ** 2
    is_witness = is_control & np.isfinite(kappa + noise)
    n_guides = np.count_nonzero(is_witness)
    unchanged = ratio, np.zeros(len(ratio))
    if n_guides < 2:
        return unchanged
    precision = 1 / noise[is_witness]
    usual_kappa = np.average(kappa[is_witness], weights=precision)
    z = usual_kappa * np.sqrt(np.sum(precision) * (n_guides - 1) / n_guides)
    if usual_kappa <= 0 or not (is_expected or ndtr(-z) < rules.SCATTER_P / 2):
        return unchanged

    expected_ratio = 1 + usual_kappa * reach
    noise = noise * expected_ratio**2
    # Guides that scatter at all may differ in how much, and only these few say how far.
    between_guides = kappa[is_witness].var(ddof=1)
    unexplained = max(between_guides - noise[is_witness].mean(), 0) + between_guides / n_guides
    variance = noise + unexplained + (_KAPPA_DOUBT * usual_kappa) ** 2
    without_scatter = 1 + (ratio / expected_ratio - 1) * np.sqrt(noise / variance)
    return without_scatter, stdtr(n_guides - 1, -(kappa - usual_kappa) / np.sqrt(variance))


def simes(p: Floats) -> Floats:
    """Simes's p-value, the least of n p / rank, along the first axis. Some of the p-values may be missing."""
    ranks = np.expand_dims(np.arange(1, len(p) + 1), tuple(range(1, p.ndim)))
    return np.fmin.reduce(np.sort(p, axis=0) / ranks, axis=0) * np.isfinite(p).sum(axis=0)


def mean_square(pairs: Likelihoods, std_error: Floats, noise: Floats) -> Floats:
    """The weighted mean of each row's squared true effects, of which error² (z² − 1) is an unbiased estimate.

    A gene's weight follows its `noise`, the relative variance of one cell's count, and so does not follow the number of
    cells. A gene with a few huge counts is far noisier than its fit says, and would swamp the rest. Its errors show
    that, where they are over twice those of genes like it.
    """
    is_known = np.isfinite(pairs.z + pairs.error)
    variance_per_noise = np.ma.median(np.ma.array(std_error**2 / noise, mask=~is_known), axis=1).filled(np.nan)
    noise_by_errors = std_error**2 / (4 * variance_per_noise[:, None])
    weights = np.where(is_known, np.maximum(noise, noise_by_errors).clip(1) ** -2, 0)
    squares = np.where(is_known, pairs.error**2 * (pairs.z**2 - 1), 0)
    return np.maximum((squares * weights).sum(axis=1) / weights.sum(axis=1), 0)
