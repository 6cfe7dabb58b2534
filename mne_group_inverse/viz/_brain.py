"""Drawing on a template: its inflated cortex if it is fsaverage, else its outline."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._operator import fsaverage
from .._operator.template import Template
from ._figure import LABEL, LETTER, Axes, make_axes, merge_labels

_HEMIS = {"lh": "left", "rh": "right"}
_SPOT_RADIUS = 3.5  # mm; a lone source would otherwise be too small to see
_GAP = 25.0  # mm between the hemispheres, to show their medial sides
_SAME_SURFACE = 0.0025  # the mean distance to fsaverage5's nearest vertex, at most


def make_brain(
    template: Template, surface: "Surface | None", axes: Axes
) -> "Cortex | Projections":
    """Choose how to draw a template, given what ``find_surface`` found."""
    return Cortex(surface, axes) if surface else Projections(template, axes)


def find_surface(template: Template) -> "Surface | None":
    """Put a template on fsaverage5, if it is that brain."""
    if template.kinds == ["surface", "surface"] and all(map(len, template.vertices)):
        nearest = [
            KDTree(fsaverage.read_surface("white", hemi)[0] / 1e3).query(
                space.positions
            )
            for hemi, space in zip(_HEMIS, template.spaces, strict=True)
        ]
        exact = all(gaps.max() < 1e-4 for gaps, _ in nearest)
        is_named = (template.subject or "").startswith("fsaverage")
        if exact or (
            is_named and all(gaps.mean() < _SAME_SURFACE for gaps, _ in nearest)
        ):
            return Surface([vertices for _, vertices in nearest], template.offsets)
    return None


class Surface:
    """A template's rows on fsaverage5's inflated hemispheres."""

    def __init__(self, vertices: list[np.ndarray], offsets: Any) -> None:
        self.vertices, self.offsets = vertices, offsets
        self.meshes = [fsaverage.read_surface("infl", hemi) for hemi in _HEMIS]

    def to_html(
        self, values: np.ndarray, threshold: float, colors: Any, title: str
    ) -> str:
        """Make a frame in which both hemispheres can be turned."""
        from nilearn.plotting import view_surf

        (left, first), (right, second) = self.meshes
        gap = [left[:, 0].max() - right[:, 0].min() + _GAP, 0, 0]
        view = view_surf(
            (np.vstack([left, right + gap]), np.vstack([first, second + len(left)])),
            np.hstack([self.fill(index, values) for index in (0, 1)]),
            bg_map=np.hstack([_sulci(hemi) for hemi in _HEMIS]),
            threshold=threshold,
            cmap=colors.cmap,
            vmin=colors.norm.vmin,
            vmax=colors.norm.vmax,
            symmetric_cmap=bool(colors.norm.vmin < 0),
            colorbar_fontsize=14,
            title=title,
            title_fontsize=16,
        )
        return view.get_iframe("100%", 520)

    def fill(self, index: int, values: np.ndarray) -> np.ndarray:
        """Give each vertex the largest value around it, or its nearest source's."""
        of_hemi = values[self.offsets[index] : self.offsets[index + 1]]
        points = self.meshes[index][0]
        sources = KDTree(points[self.vertices[index]])
        spacing = np.median(sources.query(sources.data, [2])[0])
        gaps, near = sources.query(points, range(1, min(len(of_hemi), 24) + 1))
        radii = np.maximum(np.minimum(gaps[:, :1], 2 * spacing), _SPOT_RADIUS)
        around = np.where(gaps <= radii, of_hemi[near], 0)
        return around[np.arange(len(around)), np.abs(around).argmax(axis=1)]


def _sulci(hemi: str) -> np.ndarray:
    return np.where(fsaverage.read_sulci(hemi) > 0, 0.35, 0.2)


class Cortex:
    """Lateral and medial views of fsaverage5's inflated hemispheres."""

    def __init__(self, surface: Surface, axes: Axes) -> None:
        self.surface, self.meshes = surface, surface.meshes
        self.figure, self.axes = make_axes(axes, 4, 2, (3.6, 2.5), projection="3d")
        self.views = [(0, "lateral"), (1, "lateral"), (0, "medial"), (1, "medial")]

    def paint(self, values: np.ndarray | None, threshold: float, colors: Any) -> None:
        """Draw the brain, with a value per row of the template or none."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize
        from nilearn.plotting import plot_surf

        if values is None:  # nilearn draws no sulci without a map
            values, threshold = np.zeros(self.surface.offsets[-1]), 0.5
            colors = ScalarMappable(Normalize(0, 1))
        for ax, (index, view) in zip(self.axes, self.views, strict=True):
            (hemi, side) = list(_HEMIS.items())[index]
            (points, triangles) = self.meshes[index]
            plot_surf(
                (points.copy(), triangles[self._facing(index, view) > -0.3]),
                self.surface.fill(index, values),
                bg_map=_sulci(hemi),
                hemi=side,
                view=view,
                cmap=colors.cmap,
                colorbar=False,
                avg_method="median",
                threshold=threshold,
                vmin=colors.norm.vmin,
                vmax=colors.norm.vmax,
                axes=ax,
            )
            ax.set_box_aspect(None, zoom=1.85)
            ax.computed_zorder = False
            for collection in ax.collections:
                collection.set(clip_on=False, rasterized=True)
            ax.patch.set_visible(False)
            ax.set_title(f"{side.capitalize()} {view}", fontsize="medium")

    def mark(self, rows: np.ndarray, sizes: np.ndarray, colors: np.ndarray) -> None:
        """Put markers on rows of the template, each in the view that faces it."""
        for ax, seen, places in self._locate(rows):
            places[:, 1:] += _offsets(rows)[seen]
            style = {"s": sizes[seen], "c": colors[seen], "depthshade": False}
            ax.scatter(*places.T, **style, **_MARKER)

    def number(self, rows: np.ndarray) -> None:
        """Write 0, 1 and so on at rows of the template, likewise."""
        for ax, seen, places in self._locate(rows):
            for place, text in merge_labels(places[:, 1:], seen, _NUMBER_SIZE):
                ax.text(places[:, 0].mean(), *place, text, **_NUMBER)

    def _locate(
        self, rows: np.ndarray
    ) -> Iterator[tuple[Axes, np.ndarray, np.ndarray]]:
        """Yield each view, which of the rows it shows, and their (row, 3) in it."""
        for ax, (index, view) in zip(self.axes, self.views, strict=True):
            start, stop = self.surface.offsets[index : index + 2]
            in_hemi = np.flatnonzero((start <= rows) & (rows < stop))
            vertices = self.surface.vertices[index][rows[in_hemi] - start]
            points, triangles = self.meshes[index]
            corners = np.repeat(self._facing(index, view), 3)
            seen = np.bincount(triangles.ravel(), corners)[vertices] > 0
            ax.set_autoscale_on(False)
            # nilearn centres the mesh.
            yield ax, in_hemi[seen], points[vertices[seen]] - points.mean(axis=0)

    def _facing(self, index: int, view: str) -> np.ndarray:
        """Find the cosine between each triangle's normal and the way to the viewer."""
        points, triangles = self.meshes[index]
        first, second, third = points[triangles.T]
        normals = np.cross(second - first, third - first)
        sign = 1 if (index == 1) == (view == "lateral") else -1
        return sign * normals[:, 0] / np.linalg.norm(normals, axis=1)


class Projections:
    """The template's sources seen from the side, from behind and from above."""

    _PLANES = ((1, 2), (0, 2), (0, 1))
    _LABELS = ("Left to right", "Back to front", "Bottom to top")

    def __init__(self, template: Template, axes: Axes) -> None:
        self.points = 1e3 * np.vstack([space.positions for space in template.spaces])
        self.figure, self.axes = make_axes(axes, 3, 3, (3.4, 3.3))

    def paint(self, values: np.ndarray | None, threshold: float, colors: Any) -> None:
        """Draw the brain, with a value per row of the template or none."""
        for ax, plane in zip(self.axes, self._PLANES, strict=True):
            flat = self.points[:, plane]
            ax.scatter(*flat.T, s=10, color="0.85", linewidths=0, rasterized=True)
            if values is not None:
                order = np.argsort(np.abs(values))  # the strongest on top
                order = order[np.abs(values[order]) >= threshold]
                ax.scatter(*flat[order].T, s=18, color=colors.to_rgba(values[order]))
            xlabel, ylabel = (f"{self._LABELS[axis]} (mm)" for axis in plane)
            ax.set(xlabel=xlabel, ylabel=ylabel, aspect="equal")

    def mark(self, rows: np.ndarray, sizes: np.ndarray, colors: np.ndarray) -> None:
        """Put markers on rows of the template."""
        for ax, plane in zip(self.axes, self._PLANES, strict=True):
            flat = self.points[rows][:, plane] + _offsets(rows)
            ax.scatter(*flat.T, s=sizes, c=colors, **_MARKER)

    def number(self, rows: np.ndarray) -> None:
        """Write 0, 1 and so on at rows of the template."""
        for ax, plane in zip(self.axes, self._PLANES, strict=True):
            flat = self.points[rows][:, plane]
            for place, text in merge_labels(flat, range(len(rows)), _NUMBER_SIZE):
                ax.text(*place, text, **_NUMBER)


_NUMBER = LABEL | {
    "zorder": 4,
    "bbox": {"fc": "w", "lw": 0.4, "pad": 1.2, "alpha": 0.8},
}
_NUMBER_SIZE = 1.3 * np.array(LETTER)  # with its box
_MARKER = {"edgecolors": "k", "linewidths": 0.4, "zorder": 3, "clip_on": False}


def _offsets(rows: np.ndarray) -> np.ndarray:
    """Arrange the markers that share a row in a tight spiral, in mm."""
    ranks = np.array([np.count_nonzero(rows[:k] == row) for k, row in enumerate(rows)])
    angles = 2.4 * ranks  # the golden angle
    return (
        1.5
        * np.sqrt(ranks)[:, None]
        * np.column_stack([np.cos(angles), np.sin(angles)])
    )
