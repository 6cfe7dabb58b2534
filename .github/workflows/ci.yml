name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Download the auditory study
        continue-on-error: true  # its example is then skipped
        run: |
          pip install .
          python -c "import mne_group_inverse as mgi; mgi.datasets.fetch_auditory_eeg()"
      - run: .ci/run
