"""``python -m mne_group_inverse`` is the command ``mne-group-inverse``."""

import sys

from ._bids.command import main

if __name__ == "__main__":
    sys.exit(main())
