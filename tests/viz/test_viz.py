import base64
import copy
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import make_estimate, make_inv, read_surface
from numpy.testing import assert_allclose
from PIL import Image

import mne_group_inverse as mgi
from mne_group_inverse import viz

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def own_inv(small):
    """Its template is one subject's cortex, so it is drawn in projections."""
    return make_inv(small, src=None)


@pytest.fixture(scope="module")
def fitted(small, own_inv):
    return mgi.fit_group_inverse(small.evokeds, own_inv, "group_lasso")


def test_map_and_foci_are_on_the_right_spot_of_the_cortex(small):
    inv, points = make_inv(small), read_surface("infl", "rh")[0]
    row = 162 + points[:162, 0].argmax()  # the most lateral one on the right
    stc = make_estimate(small.src, {row: 3e-8})
    figure = viz.plot_group_map(stc, inv)
    assert figure.axes[-1].get_ylabel() == "nAm"
    assert figure.axes[-1].get_ylim() == pytest.approx((0, 30))
    figure.axes[-1].set_visible(False)
    stcs = [0 * true for true in small.true_stcs]
    stcs[0].data[row] = 1e-8

    def coloured_spot(figure):
        figure.legends.clear()
        figure.canvas.draw()
        pixels = np.array(figure.canvas.buffer_rgba())[::-1, :, :3]
        spots = np.argwhere(np.ptp(pixels, axis=2) > 60)[:, ::-1]
        assert spots.std(axis=0).max() < 10
        return figure.axes[1].transAxes.inverted().transform(spots.mean(axis=0))

    spot = coloured_spot(figure)
    assert (np.abs(spot - 0.5) < 0.4).all()
    assert_allclose(coloured_spot(viz.plot_foci(stcs, inv)), spot, atol=0.05)


def test_projections(small, own_inv, fitted):
    _, axes = plt.subplots(1, 3)
    figure = viz.plot_group_map(fitted, own_inv, time=0.003, axes=axes)
    assert figure is axes[0].figure and figure.axes[-1].get_ylabel() == "3 ms (nAm)"
    forward = small.forwards[0]
    to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
    points = mne.transforms.apply_trans(to_mri, forward["source_rr"])
    peak = points[fitted.group_stc.data[:, 3].argmax()]
    assert_allclose(axes[2].collections[1].get_offsets()[-1], 1e3 * peak[:2])
    markers = viz.plot_foci(small.true_stcs, own_inv).axes[0].collections[-1]
    assert len(markers.get_offsets()) == 6
    assert len(np.unique(markers.get_facecolors(), axis=0)) == 3


def test_a_wide_legend_takes_no_room(small):
    widths = []
    for name in ("a", "a" * 40):
        infos = {f"{name}{s}": info for s, info in enumerate(small.infos)}
        figure = viz.plot_foci(small.true_stcs, make_inv(small, infos=infos))
        figure.draw_without_rendering()
        widths.append(figure.axes[0].get_window_extent().width)
    assert_allclose(*widths, rtol=0.02)


def test_time_courses(small, own_inv):
    pairs = [[stc, 2 * stc] for stc in small.true_stcs]
    axes = viz.plot_time_courses(pairs, own_inv).axes
    sums = [1e9 * np.abs(stc.data).sum(axis=0) for stc in small.true_stcs]
    assert_allclose(axes[0].lines[1].get_ydata(), sums[1])
    assert_allclose(
        axes[1].lines[-1].get_xydata().T, [np.arange(8), 2 * np.mean(sums, 0)]
    )
    statistics = mgi.fit_group_inverse(small.evokeds, own_inv, "dipole_scan")
    assert (
        "(dipole_scan)"
        in viz.plot_time_courses(statistics, own_inv).axes[0].get_ylabel()
    )


def test_estimates_remember_their_unit(small, own_inv):
    stcs = mgi.apply_group_inverse(small.evokeds, own_inv, "dSPM")
    assert "(dSPM)" in viz.plot_time_courses(stcs, own_inv).axes[0].get_ylabel()
    mean = mgi.average_source_estimates(stcs, own_inv)
    assert "(dSPM)" in viz.plot_group_map(mean, own_inv).axes[-1].get_ylabel()


def test_fit_and_tuning(small, own_inv, fitted):
    ax = viz.plot_fit(fitted, small.evokeds, own_inv).axes[0]
    data, _, residual = (line.get_ydata() for line in ax.lines)
    noise = np.sqrt(small.noise_covs[0].data[0, 0] / 100)
    assert_allclose(data, np.sqrt((small.evokeds[0].data ** 2).mean(axis=0)) / noise)
    explained = 1 - (residual**2).sum() / (data**2).sum()
    assert ax.get_title() == f"sub-01: {explained:.0%} explained"
    curve, chosen = viz.plot_tuning_curve(fitted).axes[0].lines
    assert curve.get_xdata()[0] == 1 and (np.diff(curve.get_ydata()[:2]) < 0).all()
    assert chosen.get_xdata()[0] == fitted.params["alpha"]


def test_comparison():
    columns = np.arange(10.0).reshape(5, 2)
    table = mgi.MethodComparison(["a", "$b^$"], *columns, np.ones(2, bool), [])
    figure = viz.plot_comparison(table)
    figure.canvas.draw()
    widths = [[bar.get_width() for bar in ax.patches] for ax in figure.axes]
    assert widths == [[1, 0], [200, 300], [400, 500], [6, 7], [8, 9]]


def test_report_keeps_text_as_text(small, tmp_path):
    forwards, report = copy.deepcopy(small.forwards), mne.Report()
    for space in forwards[0]["src"]:
        space["subject_his_id"] = "<b>Ann</b> & $x^$"
    inv, evokeds = (
        make_inv(small, forwards=forwards, src=None),
        copy.deepcopy(small.evokeds),
    )
    result = mgi.fit_group_inverse(evokeds, inv, "group_lasso")
    evokeds[1].comment = "<script>alert(1)</script>"
    with pytest.raises(ValueError, match="not the data"):
        viz.add_to_report(report, result, [e.copy().crop(0.002) for e in evokeds], inv)
    assert len(report) == 0 and not plt.get_fignums()
    viz.add_to_report(report, result, evokeds, inv, title="<i>N1</i>")
    report.save(tmp_path / "report.html", open_browser=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;Ann&lt;/b&gt; &amp; $x^$" in page and "&lt;script&gt;alert" in page
    assert not any(text in page for text in ("<b>Ann", "<script>alert", "<i>N1"))
    assert page.count('class="figure-img') == page.count("<figcaption") == 6
    assert not plt.get_fignums() and "&amp;lt;" not in page
    # The map is not sheared: the frames of its axes are still upright.
    encoded = re.search(
        r'N1&lt;/i&gt;: Group map"\s+src="data:image/\w+;base64,([^"]+)', page
    )[1]
    pixels = np.array(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("L"))
    assert (pixels < 128).mean(axis=0).max() > 0.5


def test_bad_input(small, own_inv, fitted):
    for options, message in [
        ({"time": 100}, "seconds"),
        ({"condition": 1}, "condition"),
        ({"axes": plt.subplots(1, 2)[1]}, "3 Matplotlib axes"),
    ]:
        with pytest.raises(ValueError, match=message):
            viz.plot_group_map(fitted, own_inv, **options)
    with pytest.raises(ValueError, match="not on the template"):
        viz.plot_group_map(fitted.stcs[2], own_inv)
    with pytest.raises(ValueError, match="no tuning curve"):
        viz.plot_tuning_curve(mgi.fit_group_inverse(small.evokeds, own_inv, "iid"))


def test_the_manuals_colour_limits_show_a_sparse_estimate(result):
    text = (Path(__file__).parents[2] / "doc" / "results.rst").read_text("utf-8")
    stc, limits = abs(result.stcs[0]), re.search(r"clim=(dict\(.*?\]\))", text)[1]
    clim = eval(limits, {"peak": stc.data.max()})
    assert not np.percentile(stc.data, 99) and 0 < min(clim["lims"]) < stc.data.max()
    bar = mne.viz.plot_brain_colorbar(plt.subplots()[1], clim)
    assert bar.vmin < bar.vmax < stc.data.max()
