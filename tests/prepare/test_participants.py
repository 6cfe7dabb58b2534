import pandas as pd
import pytest

from mne_group_inverse.stats._variables import Subjects, read_participants

PLAIN = "participant_id\tage\tgroup\nsub-01\t21.5\tpatient\nsub-02\t30\tcontrol\n"


def read(tmp_path, text, encoding="utf-8", columns=("age", "group")):
    (path := tmp_path / "participants.tsv").write_bytes(text.encode(encoding))
    return read_participants(path, columns)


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
    table = read(tmp_path, text, encoding)
    assert table.to_numpy().tolist() == [
        ["sub-01", 21.5, "patient"],
        ["sub-02", 30.0, "control"],
    ]


def test_labels_and_missing_values(tmp_path):
    table = read(tmp_path, PLAIN + "3\tN/A\tPatient \nsub-04\t4\n")
    assert table.group[2] == "patient" and table.age.dtype == float
    assert pd.isna(table.age[2]) and pd.isna(table.group[3])
    path = tmp_path / "participants.tsv"
    found = Subjects(["sub-03", "sub-02"], True, path).read("Group", "groups")
    assert found.Group.tolist() == ["patient", "control"]
    with pytest.raises(ValueError, match="missing value for sub-03"):
        Subjects(["sub-03", "sub-02"], True, path).read("age", "covariate")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("30", "30y"), "line 3: '30y' is no plain number"),
        (PLAIN.replace("30", "1,234"), "line 3: '1,234' may be thousands"),
        (PLAIN.replace("30", "3.000,5").replace("21.5", "1 200"), "no plain number"),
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
