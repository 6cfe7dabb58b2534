import re

import numpy as np
import pytest
from waves import make_waves

from mne_group_inverse.stats import estimate_effects

AGES, GROUPS = [21.5, 30, 44, 19, 25, 52, 67, 28], ["patient", "control"] * 4
PLAIN = "participant_id\tage\tgroup\n" + "".join(
    f"sub-{k:02}\t{AGES[k]}\t{GROUPS[k]}\n" for k in range(8)
)
WAVES = make_waves(np.random.default_rng(0).normal(10, 1, (8, 1)))


def effects(age, group, **options):
    """Test each of the two variables."""
    designs = {"covariate": age}, {"groups": group}
    tables = (estimate_effects(WAVES, **design, **options) for design in designs)
    return [table.effect[0] for table in tables]


def write(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "participants.tsv").write_bytes(text.encode(encoding))
    return path


def read(*file):
    return effects("age", "group", participants=write(*file))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n\r\n"),
        PLAIN.replace("\t", ","),
        PLAIN.replace("\t", "  "),
        PLAIN.replace("\t", ";").replace(".", ",") + ";;\n",
        PLAIN.replace("\t", ",").replace("21.5", '"21,5"'),
        PLAIN.replace("\t", " ; ").replace("\n", ";\n"),
        PLAIN.replace("participant_id\tage", "Participant ID\tAGE"),
    ],
)
def test_spreadsheets(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == effects(AGES, GROUPS)


@pytest.mark.parametrize(
    ("line", "column", "missing"),
    [("6\tN/A\tPatient ", "group", "age"), ("sub-06\t67", "age", "group")],
)
def test_labels_and_missing_values(tmp_path, line, column, missing):
    lines = PLAIN.replace("sub-06\t67\tpatient", line).splitlines()
    path = write(tmp_path, "\n".join([lines[0], *lines[:0:-1]]))
    variables = {"age": AGES, "group": GROUPS, "participants": path}
    assert effects(**variables | {column: column.title()}) == effects(AGES, GROUPS)
    with pytest.raises(ValueError, match="missing value for sub-06"):
        effects(**variables | {missing: missing})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("30", "30y"), "line 3: '30y' is no plain number"),
        (PLAIN.replace("30", "1,234"), "line 3: '1,234' may be thousands"),
        (
            re.sub(r"\t(\d\d)\t", r"\t\1.000,5\t", PLAIN).replace("21.5", "1 200"),
            "no plain number",
        ),
        (PLAIN.replace("\t", ",").replace(".", ","), "Expected 3 fields in line 2"),
        (PLAIN.replace("group", "Age"), "one column 'age'"),
        (PLAIN.replace("participant_id", "who"), "one column 'participant_id'"),
        ("Study 1\n" + PLAIN, "header in its first line"),
        ("", "header in its first line"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_other_encodings_are_refused(tmp_path, encoding):
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        read(tmp_path, PLAIN.replace("control", "témoin"), encoding)
