"""Small symmetric systems, one in each lane. A matrix is stored by rows, and only its lower triangle is read."""

from ..._jit import leaf, scalar
from .._numerics._lanes import Lanes, Rows, lanes, where


@scalar
def reciprocal(value: Lanes) -> Lanes:
    """1 / value, or 0 for a parameter without information, which is then treated as known."""
    return where(value > 1e-200, 1.0 / value, 0.0)


@leaf
def factorise(matrix: Rows, n: int) -> None:
    """L D Lᵀ in place, with D on the diagonal."""
    for a in range(n):
        whole = matrix[a * n + a]
        for b in range(a):
            for c in range(b):
                matrix[a * n + b] -= matrix[a * n + c] * matrix[b * n + c]
        for b in range(a):
            multiple = matrix[a * n + b] * reciprocal(matrix[b * n + b])
            matrix[a * n + a] -= multiple * matrix[a * n + b]
            matrix[a * n + b] = multiple
        matrix[a * n + a] = where(matrix[a * n + a] > max(1e-10 * whole, 1e-11), matrix[a * n + a], 0.0)


@leaf
def forward(factor: Rows, n: int, vector: Rows) -> Lanes:
    """Replace `vector` by L⁻¹ `vector`, and return `vector`ᵀ (L D Lᵀ)⁻¹ `vector`."""
    total = lanes(0.0)
    for a in range(n):
        for b in range(a):
            vector[a] -= factor[a * n + b] * vector[b]
        total += vector[a] * vector[a] * reciprocal(factor[a * n + a])
    return total


@leaf
def backward(factor: Rows, n: int, vector: Rows, last: Lanes) -> None:
    """Finish the solution that `forward` began, with its last element given as `last`."""
    vector[n - 1] = last
    for a in range(n - 2, -1, -1):
        total = vector[a] * reciprocal(factor[a * n + a])
        for b in range(a + 1, n):
            total -= factor[b * n + a] * vector[b]
        vector[a] = total
