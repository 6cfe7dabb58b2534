import re

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pybtex.database
import pytest

import mne_group_inverse as mgi
from mne_group_inverse._methods.champagne import constants
from mne_group_inverse._report.text import _read_entries, cite
from mne_group_inverse.stats import _filters
from mne_group_inverse.viz import _maps
from mne_group_inverse.viz._figure import merge_labels
from mne_group_inverse.viz._report import ReportContents, show_table

ODD = "<b>rare</b> [@Nobody] $x^$"


@pytest.fixture(scope="module")
def solved(epochs_study):
    """The second condition is half as large, and one subject has a flat channel."""
    study, evokeds = epochs_study, []
    for evoked in study.evokeds:
        first = evoked.copy().crop(-0.05, 0.2)
        second = first.copy()
        second.data = first.data / 2 + first.data[:, ::-1] / 20
        evokeds.append({ODD: first, "usual": second})
    for evoked in evokeds[2].values():
        evoked.data[5] = 0
    inv = mgi.make_group_inverse(
        study.infos, study.forwards, study.noise_covs, study.src
    )
    result = mgi.fit_group_inverse(evokeds, inv, "champagne", verbose="error")
    return result, inv, evokeds


def test_the_text_is_that_of_the_solve(solved, tmp_path, monkeypatch):
    result, inv, evokeds = solved
    result.save(tmp_path / "a-result.h5")
    monkeypatch.setattr(constants, "BLOB_WIDTH", 0.02)
    monkeypatch.setattr(mne, "__version__", "99")
    found = mgi.describe_analysis(mgi.read_group_result(tmp_path / "a-result.h5"), inv)
    text, channel = str(found), evokeds[2][ODD].ch_names[5]
    for fact in (
        f"6 subjects, in 2 conditions ({ODD} and usual)",
        "from -50 to 200 ms, at 200 Hz",
        "85 magnetometers",
        "on 6 anatomies",
        f"flat channels in sub-03 [{channel}] (left out)",
        "(Wipf et al., 2010)",
        "package's own",
        "fixed deviation of 7 mm",
        f"{len(result.windows)} windows",
        f"NumPy {np.__version__}",
    ):
        assert fact in text
    assert "MNE-Python 99" not in text and "tabulated" not in text
    entries = pybtex.database.parse_string(found.bibtex, "bibtex").entries
    assert list(entries) == ["GramfortEtAl2013", "WipfEtAl2010"]
    assert found.references[1].startswith("Wipf, D. P., Owen, J. P.,")
    assert "<b>" not in found._repr_html_()


def test_what_is_passed_is_told_of(solved):
    result, inv = solved[:2]
    before = str(mgi.describe_analysis(result, inv))
    table = mgi.stats.find_peaks(result, inv, n_splits=1, min_stability=0.5)
    waves = mgi.extract_waveforms(result, inv, table)
    plain = mgi.stats.estimate_effects(waves, confidence=0.9, windows={"N1": (0, 0.1)})
    ages, sites = pd.Series(range(6), name="age"), [1, 0, 0, 3, 1, 2]
    other = mgi.stats.estimate_effects(waves, covariate=ages, confounds=sites)
    points = mgi.extract_waveforms(result, inv, [[-50, -20, 10]], tmin=0.05)
    assert str(mgi.describe_analysis(result, inv)) == before
    text = str(mgi.describe_analysis(result, inv, waves=points))
    assert "points (-50, -20, 10), oriented by their response from 50 ms" in text
    text = str(mgi.describe_analysis(result, inv, effects=[plain, other]))
    assert "0 to 100 ms (N1)" in text and "by age" in text and "points" not in text
    for fact in ("by their own data", "at least 50%", "32 sign flips", "90% interval"):
        assert fact in text
    assert "720 permutations of the residuals (Freedman & Lane, 1983)" in text
    assert "Freedman" not in str(mgi.describe_analysis(result, inv, effects=plain))
    with pytest.raises(TypeError, match="as mne_group_inverse"):
        mgi.describe_analysis(result, inv, tests="yes")


def test_another_method_noise_and_operator(small, solved):
    inv = mgi.make_group_inverse(small.infos[0], small.forwards[0], None)
    result = mgi.fit_group_inverse(small.evokeds[:1], inv, "dSPM", verbose="error")
    text = str(mgi.describe_analysis(result, inv))
    for fact in ("1 subject", "ad hoc", "by itself", "lambda2 = 0.111", "Dale et al."):
        assert fact in text
    assert "package's own" not in text
    with pytest.raises(ValueError, match="another operator"):
        mgi.describe_analysis(result, solved[1])


def test_every_work_can_be_cited():
    keys = list(_read_entries())
    text, references, _ = cite(" ".join(f"[@{key}]" for key in keys))
    assert "@" not in text and len(references) == len(keys)
    assert not re.search(r"[{}\\]|others", "".join(references))


def test_report(solved, tmp_path, monkeypatch):
    (result, inv, evokeds), scales = solved, []
    plt.close("all")
    monkeypatch.setattr(  # drawing the cortex is slow, and is tested elsewhere
        _maps.Cortex, "paint", lambda _, __, ___, c: scales.append(c and c.norm.vmax)
    )
    report = mne.Report()
    report.add_html("mine", "Notes", tags=("group-inverse",))
    options = {"notes": ["<i>Careful"], "replace": True}
    mgi.viz.add_to_report(report, result, evokeds, inv, **options)
    titles = report.get_contents()[0]
    order = "Sensors|Table of peaks|Peaks|Waveforms|Differences|Effects"
    order += "|Group map|Brain to turn"
    order += "|Findings and warnings|Subjects|Fit|Topographies|Doubtful rows|Methods"
    assert [t for t in titles if t in order.split("|")] == order.split("|")
    top = 1e9 * max(stc.data.max() for stc in result.group_stc.values())
    drawn = [scale for scale in scales if scale]
    assert len(drawn) == 2 * sum("Group map" in t for t in titles) > 2
    np.testing.assert_allclose(drawn, top)
    report.save(tmp_path / "report.html", open_browser=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count('class="figure-img') == page.count("<figcaption")
    assert "<b>rare" not in page and "&lt;i&gt;Careful" in page and "are flat" in page
    worst = inv.subjects[result.explained_variance.argmin()]
    assert re.search(r"(?s)Trials</th>.*?<td>([^<]+)", page)[1] == worst
    assert not plt.get_fignums()
    mgi.viz.add_to_report(report, result.stcs, None, inv, replace=True)
    assert report.get_contents()[0] == ["Notes", "Group map", "Brain to turn", "Foci"]


def test_report_lists_its_own_warnings_and_the_rows_left_out(solved, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("No forward reaches it.")

    result, inv, evokeds = solved
    monkeypatch.setattr(_filters, "extract_waveforms", refuse)
    every = mgi.stats.find_peaks(result, inv, min_stability=0)
    elsewhere = every[:1].assign(mni_y=every.mni_y[0] + 30)
    for table, n_left_out in ((every.round(5), 0), (elsewhere, len(every))):
        contents = ReportContents(result, evokeds, inv, None, table, False, None, [])
        assert contents._show_doubtful().content.count("<td>d") == n_left_out
    for part in ("list_results", "list_methods"):  # they are slow
        monkeypatch.setattr(ReportContents, part, lambda _: [])
    checks, report = ReportContents.list_checks, mne.Report()
    monkeypatch.setattr(
        ReportContents, "list_checks", lambda *args: [next(checks(*args))]
    )
    with pytest.warns(RuntimeWarning, match="no waveforms"):
        mgi.viz.add_to_report(report, result, evokeds, inv, peaks=every)
    assert "There are no waveforms. No forward" in report.get_contents()[2][0]


def test_doubtful_rows_are_marked(solved):
    table = mgi.stats.find_peaks(*solved[:2])[:1].assign(p_value=0.06)
    assert "<td>0 (doubtful)</td>" in show_table(table, "")
    assert "doubtful" not in show_table(table.assign(p_value=0.04), "")


def test_labels_are_joined_until_none_overprint():
    """The list of the first two is so wide that it reaches the third."""
    places = np.array([[0.0, 0], [0.8, 0], [2.2, 0], [9, 0], [9, 2]])
    labels = merge_labels(places, range(5), (1, 1))
    assert [text for _, text in labels] == ["0,1,2", "3", "4"]
