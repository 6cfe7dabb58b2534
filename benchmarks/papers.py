"""The papers' experiments of the gallery, with more studies than its pages have."""

import argparse
import re
from pathlib import Path

import mne

FOLDER = Path(__file__).parents[1] / "examples" / "papers"
PAGES = {path.stem.removeprefix("plot_"): path for path in FOLDER.glob("plot_*.py")}


def main() -> None:
    """Run each page with a larger ``n_studies``, and print its ``summary``."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", nargs="+", default=sorted(PAGES), choices=PAGES)
    parser.add_argument("--times", type=int, default=5, help="as many studies")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    for name in arguments.pages:
        code = PAGES[name].read_text("utf-8")
        code = re.sub(r"(?m)^n_studies = \d+", rf"\g<0> * {arguments.times}", code)
        names: dict = {}
        exec(compile(code, PAGES[name], "exec"), names)
        print(f"{name}, {names['n_studies']} studies:")
        print(names["summary"].to_string(), flush=True)


if __name__ == "__main__":
    main()
