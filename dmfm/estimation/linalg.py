"""Small linear-algebra helpers. They call LAPACK directly: at 5 x 5, wrappers cost more than the work."""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np
from scipy.linalg import lapack

from dmfm.arrays import NEGLIGIBLE, Array

Matrices = Sequence[Array | None]  # one for each mode; None is the identity

NARROW = 16  # times as many rows as columns


def multiply_modes(x: Array, matrices: Matrices) -> Array:
    """Multiply each mode of a (time, d1, ..., dK) array by its matrix: M1 X_t M2' when K = 2."""
    by_axis = [(axis, matrix) for axis, matrix in enumerate(matrices, start=1) if matrix is not None]
    # Narrow products are slow, so the later axes are the last to shrink and the first to grow.
    shrinks = any(len(matrix) < x.shape[axis] for axis, matrix in by_axis)
    for axis, matrix in by_axis if shrinks else reversed(by_axis):
        before, size, after = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
        if after and size > NARROW * prod(after):  # one large product beats many narrow ones
            x = np.tensordot(x.reshape(prod(before), size, prod(after)), matrix, (1, 1)).swapaxes(1, 2)
        elif after:
            x = np.ascontiguousarray(matrix) @ x.reshape(prod(before), size, prod(after))
        else:
            x = x.reshape(prod(before), size) @ np.ascontiguousarray(matrix.T)
        x = x.reshape(*before, len(matrix), *after)
    return x


def unfold(x: Array, mode: int) -> Array:
    """Reshape (T, d1, ..., dK) to a matrix whose columns are the axis `mode`, where mode 0 is d1."""
    return np.moveaxis(x, mode + 1, -1).reshape(-1, x.shape[mode + 1])


def kron(matrices: Sequence[Array]) -> Array:
    """Return the Kronecker product, which acts on flattened periods as `multiply_modes` does on arrays."""
    return reduce(np.kron, matrices)  # type: ignore[arg-type]


def solve_definite(gram: Array, right: Array) -> Array | None:
    """Solve gram @ x = right, or return None if gram is nearly singular."""
    factor, solution, failed = lapack.dposv(gram, right)
    return solution if not failed and (factor.diagonal() ** 2 / gram.diagonal()).min() > NEGLIGIBLE else None


def solve_psd(gram: Array, right: Array) -> Array:
    """Solve gram @ x = right for a positive semi-definite gram, ignoring directions with no variance."""
    if (solution := solve_definite(gram, right)) is not None:
        return solution
    scale = gram.diagonal()
    solution = np.zeros_like(right)
    live = scale > scale.max() * NEGLIGIBLE**1.5
    if live.all():
        root = np.sqrt(scale)
        inverse = np.linalg.pinv(gram / np.outer(root, root), rcond=NEGLIGIBLE, hermitian=True)
        return inverse / np.outer(root, root) @ right
    if live.any():
        solution[live] = solve_psd(gram[np.ix_(live, live)], right[live])
    return solution


def invert_psd(gram: Array) -> Array:
    """Invert a positive semi-definite matrix. If it is singular, return a generalised inverse."""
    return solve_psd(gram, np.eye(len(gram)))


def leading_eigenvectors(symmetric: Array, count: int) -> Array:
    """Return the (n, count) eigenvectors of a symmetric matrix's largest eigenvalues, largest first."""
    size = len(symmetric)
    if size <= 32:
        _, vectors, failed = lapack.dsyev(symmetric)
    else:
        # dsyevr's steps, but with dstemr where it falls back on slow bisection for a subset.
        reflectors, diagonal, off, scales, _ = lapack.dsytrd(symmetric, lower=True, lwork=16 * size)
        _, _, vectors, failed = lapack.dstemr(diagonal, np.append(off, 0), 2, 0, 0, size - count + 1, size)
        vectors = vectors[:, :count]
        vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], scales, vectors[1:], 64 * size)[0]
    if failed:
        raise np.linalg.LinAlgError("an eigendecomposition did not converge")
    return np.ascontiguousarray(vectors[:, ::-1][:, :count])


def clip_psd(matrix: Array) -> Array:
    """Return the nearest positive semi-definite matrix."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def spectral_radius(matrix: Array) -> float:
    """Return the largest modulus of the eigenvalues of an (n, n) matrix."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())
