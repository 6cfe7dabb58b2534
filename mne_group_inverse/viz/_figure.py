"""What all figures share: axes, units, colours and names."""

from typing import Any, TypeAlias

import numpy as np

from .._data.estimates import for_display, unit_of

#: Matplotlib is optional, so its classes are not named in annotations.
Figure: TypeAlias = Any
Axes: TypeAlias = Any

#: The style of numbers on a brain, and the size of a letter of theirs there, in mm.
LABEL: dict[str, Any] = {"ha": "center", "va": "center_baseline", "fontsize": "small"}
LETTER = 6.0, 9.0


def make_axes(
    axes: Axes, count: int, n_columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Axes]]:
    """Check a user's axes, or make a figure with panels of some size in inches."""
    import matplotlib.pyplot as plt

    if axes is None:
        n_columns = min(n_columns, count)
        n_rows = -(-count // n_columns)
        figure = plt.figure(
            figsize=(n_columns * size[0], n_rows * size[1]), layout="constrained"
        )
        return figure, [
            figure.add_subplot(n_rows, n_columns, k + 1, **options)
            for k in range(count)
        ]
    given, kind = list(np.ravel(axes)), options.get("projection", "rectilinear")
    if len(given) != count or not all(
        isinstance(ax, plt.Axes) and ax.name == kind for ax in given
    ):
        raise ValueError(
            f"axes must be {count} Matplotlib axes with projection={kind!r}."
        )
    return given[0].get_figure(root=True), given


def finish(figure: Figure, show: bool) -> Figure:
    """Show the figure if asked, and if there is a display."""
    import matplotlib.pyplot as plt

    if show and figure.canvas.required_interactive_framework is not None:
        plt.show()
    return figure


def find_unit(estimates: Any, unit: str | None) -> tuple[float, str]:
    """Get the factor to show a result or some estimates with, and its unit."""
    factor, name = for_display(unit_of(estimates)) if unit is None else (1.0, unit)
    return factor, literal(name)


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def merge_labels(
    places: np.ndarray, names: Any, letter: Any
) -> list[tuple[np.ndarray, str]]:
    """Join the names at (name, 2) until none overprint; give each list and its centre.

    ``letter`` is the width and the height of one, in the units of the places.
    """
    groups, names = [[k] for k in range(len(places))], list(map(str, names))
    while len(groups) > 1:
        centres = np.array([places[group].mean(axis=0) for group in groups])
        texts = [",".join(names[k] for k in group) for group in groups]
        sizes = np.c_[list(map(len, texts)), np.ones(len(texts))] * letter
        meets = np.abs(centres[:, None] - centres) < (sizes[:, None] + sizes) / 2
        if not len(pairs := np.argwhere(np.triu(meets.all(axis=2), 1))):
            break
        first, second = pairs[0]
        groups[first] = sorted(groups[first] + groups.pop(second))
    return [
        (places[group].mean(axis=0), literal(",".join(names[k] for k in group)))
        for group in groups
    ]


def title_condition(name: Any) -> str:
    """Name a condition, even if it has only its place."""
    return name if isinstance(name, str) else f"Condition {name}"


def subject_colors(count: int) -> np.ndarray:
    """Choose a colour per subject."""
    from matplotlib import colormaps

    if count <= 20:
        return colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    return colormaps["turbo"](np.linspace(0, 1, count))
