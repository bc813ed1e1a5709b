"""The planner's table of customers."""

import numpy as np
import openpyxl
import pytest

from networks import FeederError, Power, make_engine

TABLE = """\
load,customer,count,is_home,pv_kw,battery_kwh
H1,Müller,,,3.25,
h2,müller,,,1.5,13.5
h3,,4,,10,
h4,,,no,20,
"""


@pytest.fixture
def read_table(read_model, tmp_path):
    def read(table, model="street", **settings):
        path = tmp_path / "customers.csv"
        path.write_bytes(table if isinstance(table, bytes) else table.encode())
        return read_model(model, customers=path, **settings)

    return read


def assert_as_written(feeder):
    # h5 and h6 keep their guess. Then come the two loads joined, and the four that h3 stands for.
    assert len(feeder.homes) == 7
    assert feeder.customers.pv_kw == {2: 4.75, 3: 5, 4: 5}
    assert feeder.customers.battery_kwh == {2: 13.5}


@pytest.mark.parametrize("engine", ["batch", "opendss"])
def test_the_table_overrides_the_guess(read_table, engine):
    feeder = read_table(TABLE)
    assert_as_written(feeder)
    power = Power(np.full((7, 2), 2.0), hours=np.zeros(2), sun=np.array([0, 0.5]))
    flow = make_engine(engine, feeder).solve(power)
    assert flow.transformer_kw[0] - flow.loss_kw == pytest.approx([14 + 1, 14 + 1 - 10], abs=0.01)


@pytest.mark.parametrize(
    "table",
    [
        TABLE.replace(",", ";").replace(".", ",").encode("cp1252"),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace("kwh\n", "kwh\n,,-,-,[kW],kWh\n"),
        "Customers, by load\n\n" + TABLE.replace("\n", ",\r\n") + ",,,\n",
        TABLE.replace("pv_kw", "PV (kW)").replace("is_home", "Is home?").replace("10,", "10 kW,"),
        TABLE.replace("H1", "Load.H1").replace(",4,,", ",4.0,TRUE,").replace("20,", "20,n/a"),
    ],
)
def test_a_table_is_read_however_it_was_saved(read_table, table):
    assert_as_written(read_table(table))


def test_a_workbook_is_read_from_the_sheet_that_holds_the_table(read_model, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Customers")
    for row in TABLE.splitlines():
        sheet.append([float(c) if c[:1].isdigit() else c or None for c in row.split(",")])
    book.save(tmp_path / "customers.xlsx")
    assert_as_written(read_model("street", customers=tmp_path / "customers.xlsx"))


def test_a_name_that_a_spreadsheet_took_for_a_number_is_found(models, read_table):
    feeder = read_table("load,count\n7,3", models["street"].replace("Load.h1", "Load.007"))
    assert len(feeder.homes) == 8


def test_the_table_s_pv_takes_the_place_of_the_model_s(read_table):
    assert read_table("load,count\nh1,1", "generators").customers.pv_kw[5] == 4 + 1
    assert 5 not in read_table("load,pv_kw\nh6,0", "generators").customers.pv_kw
    assert read_table("load,pv_kw\nh6,3", "generators").customers.pv_kw[5] == 3


def test_not_homes_overrides_the_table(read_table):
    assert len(read_table("load,count\nh1,9", not_homes=["h1"]).homes) == 5


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,count\nh1,2", "no `load` column"),
        ("load,count\n", "has no rows"),
        ("load,street\nh1,High", "says nothing of its loads"),
        ("load\nh1", "says nothing of its loads"),
        ("load,pv\nh1,2", "Did you mean pv_kw"),
        ("load,count\nh1,2\nhh2,1", "line 3: the model has no load 'hh2'. Did you mean h2"),
        ("load,count\nh1,2\nH1,3", "line 3: h1 is listed already"),
        ("load,count\nh1,2.5", "whole number"),
        ("load,count\nh1,-2", "zero or more"),
        ('load,count\nh1,"1,200"', "decimals or thousands"),
        ("load,pv_kw\nh1,5,5", "more cells than the header"),
        ("load,pv_kw\nh1,5000", "Give it in kW"),
        ("load,is_home\nh1,maybe", "yes or no"),
        ("load,customer,count\nh1,a,2\nh2,a,3", "differ in count"),
        (b"PK\x03\x04broken", "cannot be read as an Excel workbook"),
    ],
)
def test_a_bad_table_is_refused_by_its_cause(read_table, table, message):
    with pytest.raises(FeederError, match=message):
        read_table(table)
