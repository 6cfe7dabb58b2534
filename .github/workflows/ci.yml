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
      - name: Download the real groups, for their tests and examples
        run: |
          pip install ".[datasets]"
          python -c "
          from mne_group_inverse import datasets
          datasets.load_auditory_eeg(spacing='ico2')
          datasets.load_auditory_eeg(spacing='ico2', condition='novel')
          datasets.load_errors_eeg(spacing='ico2')
          datasets.load_sentences_eeg(spacing='ico2')
          datasets.load_words_eeg(spacing='ico2')"
      - name: Fetch MNE's own recordings
        run: |
          for name in mne-python mne-testing-data mne-misc-data; do
            git clone --depth 1 "https://github.com/mne-tools/$name" "$RUNNER_TEMP/mne/$name"
          done
          .ci/gather-recordings "$RUNNER_TEMP/mne"
      - name: Fetch the inventory for links into MNE's manual
        run: |
          curl --fail --retry 3 -o "$RUNNER_TEMP/mne.inv" https://mne.tools/stable/objects.inv
          echo "MNE_INVENTORY=$RUNNER_TEMP/mne.inv" >> "$GITHUB_ENV"
      - run: .ci/run
