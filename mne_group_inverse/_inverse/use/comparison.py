"""The table of a comparison between methods."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._findings import html_table

#: Each column's heading and format.
COLUMNS = {
    "free_energy": ("Free energy", "{:.1f}"),
    "held_out_error": ("Held-out error", "{:.2%}"),
    "explained_variance": ("Explained", "{:.1%}"),
    "n_sources": ("Sources", "{:.1f}"),
    "time": ("Time (s)", "{:.1f}"),
    "converged": ("Converged", "{}"),
}


@dataclass(repr=False, eq=False)
class MethodComparison:
    """What :func:`compare_methods` returns. Each array has a value per method.

    Attributes
    ----------
    methods : list of str
        The methods' names, with any numbers or text among their parameters.
    free_energy : ndarray
        The sum over subjects of :func:`metrics.free_energy`, in nats. Higher is better.
    held_out_error : ndarray
        The share of the whitened data on held-out sensors that is not predicted, on
        average over subjects. Lower is better; noise alone gives about 1.
    explained_variance : ndarray
        The share that is explained when all sensors are used, on average.
    n_sources : ndarray
        The mean number of vertices above a tenth of their subject's peak RMS.
    time : ndarray
        The seconds that the solve on all sensors took.
    converged : ndarray of bool
        Whether that solve and those of all folds converged.
    stcs : list
        Each method's estimates from all sensors.
    """

    methods: list[str]
    free_energy: np.ndarray
    held_out_error: np.ndarray
    explained_variance: np.ndarray
    n_sources: np.ndarray
    time: np.ndarray
    converged: np.ndarray
    stcs: list[Any]

    def to_data_frame(self) -> Any:
        """Export the table.

        Returns
        -------
        table : pandas.DataFrame
            A row per method.
        """
        import pandas

        columns = {name: getattr(self, name) for name in COLUMNS}
        return pandas.DataFrame(columns, pandas.Index(self.methods, name="method"))

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        )

    def _repr_html_(self) -> str:
        headings, *rows = self._cells()
        return html_table([dict(zip(headings, row, strict=True)) for row in rows])

    def _cells(self) -> list[list[str]]:
        rows = [["Method", *(heading for heading, _ in COLUMNS.values())]]
        for row, method in enumerate(self.methods):
            cells = (
                form.format(getattr(self, name)[row])
                for name, (_, form) in COLUMNS.items()
            )
            rows.append([method, *cells])
        return rows
