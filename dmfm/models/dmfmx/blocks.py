"""The full orthogonal basis that extends the loadings, and the partition of its cells into blocks."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dmfm.arrays import Array, flatten
from dmfm.estimation.linalg import multiply_modes, unfold

Bases = tuple[Array, ...]  # for each mode, an orthogonal (d_k, d_k) matrix with the strongest row first
FIRST_FACTOR, OTHER_FACTORS, REST = range(3)


class Blocks(NamedTuple):
    """Groups of cells that share parameters, as indices into a flattened period in the loadings' basis."""

    members: list[np.ndarray]  # of each block
    core: np.ndarray  # of the factors, which predict one another

    @classmethod
    def by_rank(cls, shape: Sequence[int], ranks: Sequence[int]) -> Self:
        """Split each mode into its first factor, other factors and the rest. Each combination is a block."""
        bands = [np.digitize(np.arange(size), [1, rank]) for size, rank in zip(shape, ranks)]
        grid = np.array(np.meshgrid(*bands, indexing="ij")).reshape(len(shape), -1)
        labels = np.ravel_multi_index(tuple(grid), (REST + 1,) * len(shape))
        members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        return cls(members, np.flatnonzero((grid != REST).all(axis=0)))

    @classmethod
    def single(cls, cells: int) -> Self:
        return cls([np.arange(cells)], np.arange(0))

    def without_core(self) -> Self:
        return self._replace(core=np.arange(0))


def principal_bases(cube: Array) -> Bases:
    """Return the eigenvectors of each mode's second moments, from a (T, d1, ..., dK) array."""
    unfolded = (unfold(cube, mode) for mode in range(cube.ndim - 1))
    return tuple(np.linalg.eigh(rows.T @ rows)[1].T[::-1].copy() for rows in unfolded)


def rotated(x: Array, bases: Bases) -> Array:
    """Express (T, cells) periods in the orthogonal `bases` of the modes: B1 X_t B2', flattened again."""
    matrices = [basis.astype(x.dtype) for basis in bases]
    return flatten(multiply_modes(x.reshape(len(x), *map(len, bases)), matrices))


def rotated_back(x: Array, bases: Bases) -> Array:
    return rotated(x, tuple(basis.T for basis in bases))
