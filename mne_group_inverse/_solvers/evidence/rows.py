"""The likelihood when there are many components, each made of a few fields."""

from collections.abc import Sequence

import numpy as np

from ..._backends._interface import Backend
from .ascent import Slopes

_CHUNK = 1024


class RowModel:
    """Subjects that share the weights of their components, but not their noise.

    The weights are those of the components, followed by each subject's noise variance.

    Parameters
    ----------
    backend : Backend
        The CPU's threads.
    rows : list of ndarray, shape (n_rows, n_channels)
        Each subject's fields, in single precision. ``Q_sk`` is the sum of the outer
        products of the rows that component ``k`` owns.
    owners : list of ndarray of int, shape (n_rows,)
        The component of each row.
    scales : ndarray, shape (n_subjects,)
        What multiplies each subject's rows.
    data : list of ndarray, shape (n_times, n_channels)
        Y.
    """

    def __init__(
        self,
        backend: Backend,
        rows: Sequence[np.ndarray],
        owners: Sequence[np.ndarray],
        scales: np.ndarray,
        data: Sequence[np.ndarray],
    ) -> None:
        self.backend, self.data, self.squared_scales = backend, data, scales**2
        self.rows, self.owners = rows, owners
        self._moving: np.ndarray | None = None
        self._last: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._subsets: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def __call__(self, weights: np.ndarray, moving: np.ndarray | None) -> Slopes:
        """Evaluate the likelihood; see ``Likelihood``."""
        if moving is not self._moving:
            self._moving, self._subsets = moving, {}

        def add_up(subjects: slice) -> tuple[float, np.ndarray]:
            slopes = np.zeros((2, len(weights)))
            indices = range(subjects.start, subjects.stop)
            return sum(self._add(s, weights, slopes) for s in indices), slopes

        values, slopes = zip(
            *self.backend.map_slices(add_up, len(self.data)), strict=True
        )
        return Slopes(sum(values), *(weights * sum(slopes)))

    def _add(self, s: int, weights: np.ndarray, slopes: np.ndarray) -> float:
        data, noise = self.data[s], s - len(self.data)
        scaled = weights * self.squared_scales[s]
        rows, owners = self.rows[s], self.owners[s]
        if self._moving is None:
            signal = weighted_gram(rows, scaled[owners])
            self._last[s] = scaled, signal
        else:
            if s not in self._subsets:
                last, signal = self._last[s]
                rows, owners = rows[self._moving[owners]], owners[self._moving[owners]]
                self._subsets[s] = (
                    rows,
                    owners,
                    signal - weighted_gram(rows, last[owners]),
                )
            rows, owners, fixed = self._subsets[s]
            signal = fixed + weighted_gram(rows, scaled[owners])
        factor = np.linalg.cholesky(signal + weights[noise] * np.eye(len(signal)))
        whitener = np.linalg.inv(factor)
        whitened = data @ whitener.T
        weighted_data = whitened @ whitener
        # The slopes only steer the steps, so single precision will do for them.
        for total, right, count in zip(
            slopes, (weighted_data, whitener), (1, len(data)), strict=True
        ):
            products = rows @ right.T.astype(np.float32)
            squares = np.einsum("ij,ij->i", products, products)
            total += (
                count
                * self.squared_scales[s]
                * np.bincount(owners, squares, len(total))
            )
            total[noise] = count * (right**2).sum()
        log_det = 2 * np.log(np.diag(factor)).sum() + len(factor) * np.log(2 * np.pi)
        return -float(len(data) * log_det + (whitened**2).sum()) / 2


def weighted_gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute ``rows' diag(weights) rows`` in double precision."""
    total = np.zeros((rows.shape[1], rows.shape[1]))
    for start in range(0, len(rows), _CHUNK):
        part = slice(start, start + _CHUNK)
        scaled = rows[part] * np.sqrt(weights[part, None])
        total += scaled.T @ scaled
    return total
