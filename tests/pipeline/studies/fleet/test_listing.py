from pathlib import PurePosixPath

import pandas as pd
import pytest

from networks import FeederError
from pipeline import StudyError, read_study
from pipeline.studies.fleet.listing import list_feeders, short_names
from pipeline.workspace import Workspace

STUDY = """
kind = "fleet"
preset = "britain"
[feeder]
line_rating_a = 300
[fleet]
feeders = ["models/*/*/Master.dss", "models/north/a/Master.dss"]
"""


@pytest.fixture
def listed(tmp_path):
    for name in ("north/a", "north/b", "south/a"):
        (tmp_path / "models" / name).mkdir(parents=True)
        (tmp_path / "models" / name / "Master.dss").touch()
    (tmp_path / "study.toml").write_text(STUDY)

    def listed(table=None, file="table.csv", **keys):
        if table:
            (tmp_path / file).write_bytes(table if isinstance(table, bytes) else table.encode())
            keys["fleet.table"] = str(tmp_path / file)
        found = list_feeders(read_study(tmp_path / "study.toml", keys), Workspace(None))
        return {one.name: one for one in found}

    return listed


def test_each_file_is_listed_once(listed):
    assert list(listed()) == ["north/a", "north/b", "south/a"]


def test_a_pattern_that_fits_nothing_is_refused(listed):
    with pytest.raises(StudyError, match="no file matches"):
        listed(**{"fleet.feeders": ["models/*/a/Master.dss", "modles/*/b/Master.dss"]})


@pytest.mark.parametrize(
    "table",
    [
        "feeder,substation,transformer_kva,pv_share\nnorth/*,Hill,,0.1\nnorth/b,,315,\nsouth/a,,,.25",
        "Feeder;Substation;Transformer (kVA);PV share\r\nmodels\\NORTH\\*;Hill;;10%\r\n"
        "b\\Master.dss;;315 kVA;\r\n*;;;\r\nmodels\\south\\a\\Master.dss;-;n/a;0,25".encode(
            "utf-16"
        ),
    ],
    ids=["plain", "windows"],
)
def test_a_table_gives_each_feeder_and_substation_its_own_values(listed, table):
    found = [
        (one.substation, one.settings.transformer_kva, one.shares, one.settings.line_rating_a)
        for one in listed(table).values()
    ]
    hill = ("Hill", 315, {"": {"pv_share": 0.1}}, 300)
    assert found == [hill, hill, ("", None, {"": {"pv_share": 0.25}}, 300)]


def test_spaces_may_part_the_thousands(listed):
    found = listed("feeder;transformer_kva\nnorth/a;1\xa0000\nnorth/b;1 250,5 kVA")
    assert [one.settings.transformer_kva for one in found.values()] == [1000, 1250.5, None]


def test_a_row_that_names_a_feeder_overrides_a_pattern_in_either_order(listed, tmp_path):
    rows = pd.DataFrame({"feeder": ["north/a", "*", "south/a"], "measured_peak_kva": [1, 90, 120]})
    rows.to_excel(tmp_path / "saved.xlsx", index=False)
    found = listed((tmp_path / "saved.xlsx").read_bytes(), "table.xlsx")
    assert [one.settings.measured_peak_kva for one in found.values()] == [1, 90, 120]
    assert "If it is in MVA, write 1000" in found["north/a"].doubts[0]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("feeder,pv_share\nwest/a,0.1", r"line 2: 'west/a' is none of fleet\.feeders"),
        ("feeder,pv_share\na,0.1", "fits 2 feeders"),
        ("feeder,pv_share\n,0.1", "names no feeder"),
        ("feeder,pv_share\nnorth/a,20", "Write 0.2 or 20%"),
        ("feeder,transformer_kva\nnorth/a,0", "Leave it empty"),
        ("feeder,transformer_kva\nnorth/a,50\nnorth/a,60", "line 3.*not the same as at .*line 2"),
        ("feeder,substation,pv_share\nnorth/a,H,.1\nnorth/b,h,.2", "for the whole of substation"),
        ("feeder,transformer,line_rating_a\nnorth/a,t1,90", "is for a whole model"),
        ("feeder,transformer,transformer_kva\nnorth/a,,90\nnorth/a,t1,50", "either for the whole"),
        ("feeder,pv_share,transformer_kwa\nnorth/a,.1,90", "Did you mean transformer_kva"),
    ],
)
def test_a_faulty_table_is_refused_with_its_place(listed, table, cause):
    with pytest.raises((StudyError, FeederError), match=cause):
        listed(table)


def test_a_share_of_what_the_study_never_has_is_refused(listed):
    with pytest.raises(StudyError, match=r"Give uncertainty\.ev_share a start"):
        listed("feeder,ev_share\nnorth/a,0.1", preset="thesis")


def test_names_differ_and_hold_no_more_folders_than_they_need():
    names = {
        "/home/me/models/x/Master.dss": "x/Master.dss",
        "/home/me/models/y/Master.dss": "y",
        "/home/me/models/x/Master.txt": "x/Master.txt",
        "/data/grid.json": "grid.json",
        "builtin:european-lv": "builtin:european-lv",
    }
    assert short_names(list(map(PurePosixPath, names))) == list(names.values())
