"""The docstrings are complete, and their examples run."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import METHODS, REAL_DATA, make_inv, needs_real_data

import mne_group_inverse as mgi

DOC = Path(__file__).parents[1] / "doc"
FUNCTIONS = {
    name: function
    for module in (mgi, mgi.stats, mgi.viz, mgi.metrics, mgi.simulation, mgi.datasets)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
}


@pytest.fixture(scope="module")
def names(small):
    """What the examples take for granted."""
    inv = make_inv(small)
    result = mgi.fit_group_inverse(small.evokeds, inv)
    rng = np.random.default_rng(0)
    given = {key: getattr(small, key) for key in ("infos", *vars(small))}
    return given | {
        "induced": [
            mne.EpochsArray(
                1e-12 * rng.normal(size=(40, len(evoked.data), 600))
                + 10
                * evoked.data[:, 3:4]
                * rng.normal(size=(40, 1, 600))
                * (np.arange(600) > 300),
                evoked.info,
                tmin=-0.3,
                baseline=(None, 0),
            )
            for evoked in small.evokeds
        ],
        "ages": [21, 34, 58],
        "waves": mgi.extract_waveforms(result, inv, [[-50, -20, 10]]),
        "mgi": mgi,
        "mne": mne,
        "inv": inv,
        "result": result,
        "stcs": result.stcs,
        "stc_true": small.true_stcs[0],
        "stc_est": result.stcs[0],
    }


def write_derivatives(study):
    for name, evoked in zip(("01", "02", "03"), study.evokeds, strict=True):
        (folder := Path(f"my_study/sub-{name}/ses-pre/meg")).mkdir(parents=True)
        stem = folder / f"sub-{name}_ses-pre"
        evoked.save(f"{stem}_task-x_ave.fif")
        study.noise_covs[0].save(f"{stem}_proc-clean_cov.fif")
        study.forwards[0].save(f"{stem}_fwd.fif")


def with_marks(name):
    is_loader = name.startswith("load_")
    return pytest.param(name, marks=needs_real_data(name[5:]) if is_loader else ())


@pytest.mark.parametrize("name", list(map(with_marks, FUNCTIONS)))
def test_examples(name, names, small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MNE_DATA", str(REAL_DATA))
    if name == "read_bids_derivatives":
        write_derivatives(small)
    text = inspect.getdoc(FUNCTIONS[name])
    test = doctest.DocTestParser().get_doctest(text, dict(names), name, None, None)
    with mne.use_log_level("error"):  # three subjects are too few for the statistics
        outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    plt.close("all")
    assert outcome.attempted and not outcome.failed and "+SKIP" not in text
    assert re.search(rf"\b{name}\n", (DOC / "api.rst").read_text("utf-8"))


@pytest.mark.parametrize("name", METHODS)
def test_a_method_describes_itself(name):
    text = mgi.describe_method(name.upper())
    heading, call, *_ = text.splitlines()[::2]
    assert re.findall(r"^(\w+) : ", text, re.MULTILINE) == re.findall(r"(\w+)=", call)
    assert ":footcite:" not in text and "%(" not in text
    assert re.search(r"\b(19|20)\d\d\)", text)  # it cites a work
    title = heading.removeprefix(f'"{name}": ')
    assert re.search(rf"^{name} +{title}$", mgi.describe_method(), re.MULTILINE)


def test_what_docstrings_cite_is_in_the_bibliography():
    package = DOC.parent / "mne_group_inverse"
    bibliography = (package / "_report/references.bib").read_text("utf-8")
    code = "".join(path.read_text("utf-8") for path in package.rglob("*.py"))
    cited = set(re.findall(r":footcite:`(\w+)`", code))
    assert len(cited) > 10 and cited <= set(re.findall(r"@\w+\{(\w+),", bibliography))
