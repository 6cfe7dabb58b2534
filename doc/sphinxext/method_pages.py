"""Write the table of methods, and a page for each, from their records."""

from pathlib import Path
from textwrap import indent
from typing import Any

from numpydoc.docscrape_sphinx import SphinxDocString

from mne_group_inverse._methods import METHODS
from mne_group_inverse._methods.method import Method
from mne_group_inverse._report.text import format_call, list_traits


def format_page(method: Method) -> str:
    """Make a method's page."""
    heading = f'``"{method.name}"``: {method.title}'
    traits = "\n".join(f":{key}: {text}" for key, text in list_traits(method).items())
    parts = [
        f"{heading}\n{'=' * len(heading)}",
        f".. code-block:: python\n\n   mgi.{format_call(method)}",
        str(SphinxDocString(method.doc)),
        traits,
        ".. rubric:: References\n\n.. footbibliography::\n",
    ]
    return "\n\n".join(parts)


def format_table() -> str:
    """Make the table, and the tree of pages."""
    rows = [["Method", "Name in full", *list_traits(METHODS["mwe"])]]
    pages = [f"/generated/methods/{name.lower()}" for name in METHODS]
    for page, method in zip(pages, METHODS.values(), strict=True):
        link = f":doc:`{method.name} <{page}>`"
        rows.append([link, method.title, *list_traits(method).values()])
    cells = "\n".join("* - " + "\n  - ".join(row) for row in rows)
    return (
        f".. list-table::\n   :header-rows: 1\n\n{indent(cells, '   ')}\n\n"
        ".. toctree::\n   :hidden:\n\n" + indent("\n".join(pages), "   ") + "\n"
    )


def write_pages(app: Any) -> None:
    """Write them among the generated sources."""
    folder = Path(app.srcdir) / "generated" / "methods"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.inc").write_text(format_table(), "utf-8")
    for name, method in METHODS.items():
        (folder / f"{name.lower()}.rst").write_text(format_page(method), "utf-8")


def setup(app: Any) -> dict[str, bool]:
    """Add the hook."""
    app.connect("builder-inited", write_pages)
    return {"parallel_read_safe": True}
