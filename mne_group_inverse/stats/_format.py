"""Tables as people read them."""

from typing import TYPE_CHECKING, Any

from .._data.estimates import CURRENT, DECIBELS, for_display, unit_if_current

if TYPE_CHECKING:
    import pandas as pd

#: The heading, the factor and the format of each column that has them.
_COLUMNS = {
    "time": ("Time (ms)", 1e3, "z.0f"),
    "latency": ("Latency (ms)", 1e3, "z.1f"),
    "tmin": ("From (ms)", 1e3, "z.0f"),
    "tmax": ("To (ms)", 1e3, "z.0f"),
    "mni_x": ("MNI x", 1, "z.0f"),
    "mni_y": ("y", 1, "z.0f"),
    "mni_z": ("z (mm)", 1, "z.0f"),
    "radius_mm": ("95% radius (mm)", 1, ".0f"),
    "power": ("Power (dB)", 1, "z.1f"),
    "n_subjects": ("Subjects", 1, ""),
    "n_vertices": ("Vertices", 1, ""),
    "p_value": ("p", 1, ".2g"),
    "p_uncorrected": ("p, uncorrected", 1, ".2g"),
    "mass": ("Mass", 1, ".0f"),
    "size": ("Size", 1, "z.2f"),
    "statistic": ("t or F", 1, "z.1f"),
    "regions": ("Regions in reach", 1, ""),
    "stability": ("Stability", 1, ".2f"),
    "weight": ("Weight", 1, ".2f"),
}
_IN_UNITS = {
    "amplitude": "Amplitude",
    "effect": "Effect",
    "ci_low": "Interval from",
    "ci_high": "to",
}


def format_table(table: "pd.DataFrame") -> "pd.DataFrame":
    """Write a table as a paper would: in ms and nAm, rounded, and with headings.

    Parameters
    ----------
    table : pandas.DataFrame
        That of :func:`find_peaks`, :func:`estimate_effects`, a :class:`ClusterTest` or
        :meth:`~mne_group_inverse.Waveforms.measure`; or some of its rows and columns.

    Returns
    -------
    text : pandas.DataFrame
        Its cells are text, and are empty where a value is missing.

    Examples
    --------
    >>> table = mgi.stats.find_peaks(result, inv, verbose="error")
    >>> mgi.stats.format_table(table[["time", "amplitude"]]).columns.tolist()
    ['Time (ms)', 'Amplitude']
    """
    import pandas as pd

    columns, units = {}, list(map(for_display, units_of_rows(table)))
    for name, values in table.items():
        heading, factor, style = _COLUMNS.get(name, (str(name).capitalize(), 1, ""))
        cells = []
        for value, (to_unit, unit) in zip(values, units, strict=True):
            if pd.isna(value):
                cells.append("")
            elif name in _IN_UNITS:
                cells.append(f"{to_unit * value:z.3g} {unit}")
            else:
                cells.append(f"{factor * value:{style}}" if style else str(value))
        columns[_IN_UNITS.get(name, heading)] = cells
    return pd.DataFrame(columns, table.index, dtype=object)


def units_of_rows(table: Any) -> list[str]:
    """Give the unit of each row's amplitude or effect."""
    if "measure" in table:
        units = {"latency": "s", "power": DECIBELS}
        return [units.get(name, CURRENT) for name in table["measure"]]
    sizes = table.filter(list(_IN_UNITS)).astype(float)
    unit = table.attrs.get("unit", unit_if_current(sizes))
    kinds = table["kind"] if "kind" in table else [""] * len(table)
    return [CURRENT if kind == "field" else unit for kind in kinds]
