"""Sphinx's settings. The build uses no network."""

import os
import sys
from pathlib import Path
from typing import Any

import mne

import mne_group_inverse as mgi

project = "mne-group-inverse"
author = "The mne-group-inverse contributors"
copyright = author
release = mgi.__version__

sys.path.insert(0, str(Path(__file__).parent / "sphinxext"))
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "numpydoc",
    "sphinxcontrib.bibtex",
    "method_pages",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
bibtex_bibfiles = ["../mne_group_inverse/_report/references.bib"]
bibtex_default_style = "plain"
# MNE's names become links if this is the path of a copy of its objects.inv.
if inventory := os.environ.get("MNE_INVENTORY"):
    intersphinx_mapping = {"mne": ("https://mne.tools/stable", inventory)}
numpydoc_xref_param_type = True
# numpydoc would link these into Python's manual, whose inventory is not at hand.
numpydoc_xref_aliases = dict.fromkeys(("bool", "boolean"), "``bool``")
autodoc_typehints = "none"
numpydoc_class_members_toctree = False
numpydoc_validation_checks = {"PR01", "PR02", "PR03", "GL06", "GL07"}
# Their fields are described as attributes.
numpydoc_validation_exclude = {r"\.[A-Z]\w+$"}

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_sidebars = {"*": []}

os.environ["MNE_GROUP_INVERSE_HEAD"] = "builtin"
NEEDS_DOWNLOAD = ("plot_five_lines", "plot_study_eeg", "plot_n400")
try:
    for name in ("auditory", "errors", "sentences", "words"):
        load = getattr(mgi.datasets, f"load_{name}_eeg")
        load(spacing="ico2", download=False, verbose=False)
    has_download = True
except FileNotFoundError:
    has_download = False
    print(f"Skipping {NEEDS_DOWNLOAD}: call the loaders of mgi.datasets first.")

mne.set_log_level("warning")
sphinx_gallery_conf = {
    "examples_dirs": ["../tutorials", "../examples"],
    "gallery_dirs": ["auto_tutorials", "auto_examples"],
    "filename_pattern": "plot_"
    if has_download
    else rf"[/\\](?!{'|'.join(NEEDS_DOWNLOAD)})plot_\w+\.py$",
    "within_subsection_order": "gallery_order.by_need",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "remove_config_comments": True,
    "matplotlib_animations": False,
    "ignore_repr_types": r"matplotlib\.",
}


def mark_skipped(_: Any, name: str, source: list[str]) -> None:
    """Say on an example's page that it did not run."""
    if name.endswith(NEEDS_DOWNLOAD) and not has_download:
        note = (
            ".. warning:: This example was skipped: its data had not been downloaded."
        )
        source[0] = f"{note}\n\n{source[0]}"


def setup(app: Any) -> None:
    """Add the hook."""
    app.connect("source-read", mark_skipped)
