"""Whether a target moves its cells at all, how far, and which targets move them alike."""

import numpy as np
from scipy.special import chdtrc, ndtr, stdtr

from ..._statistics import _rules as rules
from ..._types import Floats, Marks
from .._shrinkage import Likelihoods

#: No gene's mean in the controls is off by more errors than this. What more all targets share is an effect.
_MOST_BY_CHANCE = 3.0
#: The control guides' scatter carries over to guides of another size only to within this share.
_KAPPA_DOUBT = 0.25


def leading_axes(rows: Floats, n_axes: int) -> Floats:
    """Columns × the principal axes, by a randomised SVD. The test holds with any axes, so they need not be exact."""
    basis = rows.T @ np.random.default_rng(0).standard_normal((len(rows), n_axes + 5), rows.dtype)
    for _ in range(2):
        basis = rows.T @ (rows @ np.linalg.qr(basis)[0])
    basis = np.linalg.qr(basis)[0]
    return basis @ np.linalg.svd(rows @ basis, full_matrices=False)[2][:n_axes].T


def distance_p(total: Floats, own: Floats, powers: Floats, products: Floats) -> Floats:
    """The tail of Σ e_i e_j <u_i, u_j> over pairs of different cells.

    `total` is |Σ e u|², and `own` what cells add to it with themselves. `powers` is Σe², Σe³, Σe⁴ and Σe⁶. `products`
    holds <u_i, u_j> for some control cells, with 0 on its diagonal. One χ² law has the sum's skew and another its
    kurtosis, which a few cells of a rare kind raise. The longer of their tails is taken.
    """
    n, (second, third, fourth, sixth) = len(products), powers
    squares, paths = products * products, products @ products
    np.fill_diagonal(paths, 0)
    # Means over the ways that two, three or four cells can be joined.
    square, cube, quartic = (np.sum(squares * part, dtype=float) / n**2 for part in (1, products, squares))
    triangles, doubled = (np.sum(paths * part, dtype=float) / n**3 for part in (products, squares))
    forks = (np.sum(squares.sum(axis=1, dtype=float) ** 2) - n**2 * quartic) / n**3
    rings = (np.sum(paths * paths, dtype=float) - n**3 * forks) / n**4
    pairs = 1 - fourth / second**2
    variance, triples = 2 * second**2 * pairs * square * n / (n - 1) + 1e-100, pairs * (2 * pairs - 1)
    skew = (8 * second**3 * triples * triangles + 4 * (third**2 - sixth) * cube) / variance**1.5
    kurtosis = 8 * fourth**2 * pairs * (quartic - 3 * square**2) + 48 * second**4 * triples * (3 * pairs - 2) * rings
    kurtosis += 48 * second * triples * (second * fourth * (forks - square**2) + 2 * third**2 * doubled)
    freedom = np.array([8 / np.maximum(skew, 0.01) ** 2, 12 / np.maximum(kurtosis / variance**2, 1e-4)])
    return chdtrc(freedom, np.maximum(freedom + (total - own) * np.sqrt(2 * freedom / variance), 0)).max(axis=0)


def beyond_control_guides(
    ratio: Floats, error: Floats, reach: Floats, is_control: Marks, is_expected: bool
) -> tuple[Floats, Floats]:
    """Each target's `ratio` as it would be without scatter, and the p-value of its own among the control guides'.

    `ratio` is the distance over what independent cells give, and `error` its error for those. Scatter adds κ × `reach`
    to it, with one κ for all. A distance over many genes is so precise that the doubt about κ matters most.
    """
    kappa, noise = (ratio - 1) / reach, (error / reach) ** 2
    known = is_control & np.isfinite(kappa + noise)
    n_guides, nothing = np.count_nonzero(known), (ratio, np.zeros(len(ratio)))
    if n_guides < 2:
        return nothing
    usual = np.average(kappa[known], weights=1 / noise[known])
    score = usual * np.sqrt(np.sum(1 / noise[known]) * (n_guides - 1) / n_guides)
    if usual <= 0 or not (is_expected or ndtr(-score) < rules.SCATTER_P / 2):
        return nothing
    expected = 1 + usual * reach
    noise = noise * expected**2
    between_guides = kappa[known].var(ddof=1)
    unexplained = max(between_guides - noise[known].mean(), 0) + between_guides / n_guides
    variance = noise + unexplained + (_KAPPA_DOUBT * usual) ** 2
    # Guides that scatter at all may differ in how much, and only these few say how far.
    without_scatter = 1 + (ratio / expected - 1) * np.sqrt(noise / variance)
    return without_scatter, stdtr(n_guides - 1, -(kappa - usual) / np.sqrt(variance))


def simes(p: Floats) -> Floats:
    """One p-value from several along the first axis, of which some may be missing."""
    ranks = np.arange(1, len(p) + 1).reshape(-1, *[1] * (p.ndim - 1))
    return np.fmin.reduce(np.sort(p, axis=0) / ranks, axis=0) * np.isfinite(p).sum(axis=0)


def mean_square(own: Likelihoods, std_error: Floats, noise: Floats) -> Floats:
    """Of each row's true effects. A gene's weight follows its `noise`, the relative variance of one cell's count.

    So it does not follow the number of cells. A gene with a few huge counts is far noisier than its fit says, and
    would swamp the rest. Its errors show that, where they are over twice those of genes like it.
    """
    is_known = np.isfinite(own.z + own.error)
    usual = np.ma.median(np.ma.array(std_error**2 / noise, mask=~is_known), axis=1).filled(np.nan)
    weights = np.where(is_known, np.maximum(noise, std_error**2 / (4 * usual[:, None])).clip(1) ** -2, 0)
    squares = np.where(is_known, own.error**2 * (own.z**2 - 1), 0)
    return np.maximum((squares * weights).sum(axis=1) / weights.sum(axis=1), 0)


def without_shared_noise(z: Floats, loadings: Floats) -> Floats:
    """Targets × targets: the mean product of scores over genes, less what the controls' chance variation adds.

    That variation is in every target, by its `loadings`. It is predicted for each gene from the targets that do little,
    and taken out. Taking out only its expectation would leave its luck, which is large where genes move together.
    """
    shared = (loadings**2).sum(axis=1)
    least, left = np.maximum(1 - shared, 0.01), z
    variance = np.maximum((z**2).mean(axis=1) - shared, least)
    for _ in range(3):
        weighted = loadings / variance[:, None]
        doubt = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
        # Along a target's own loadings, the controls' error has a variance of 1.
        bound = _MOST_BY_CHANCE * np.sqrt(shared)[:, None]
        left = z - np.clip((loadings @ doubt).astype(z.dtype) @ (weighted.T.astype(z.dtype) @ z), -bound, bound)
        variance = np.maximum((left**2).mean(axis=1) + (loadings @ doubt * loadings).sum(axis=1), least)
    left = left.astype(z.dtype)
    return left @ left.T / z.shape[1] + (loadings @ doubt @ loadings.T).astype(z.dtype)
