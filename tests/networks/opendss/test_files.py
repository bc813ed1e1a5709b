"""Reading a model's files: however they were saved, and without doing what they say."""

import os
import subprocess
import sys
from pathlib import PureWindowsPath

import numpy as np
import pytest

from networks import FeederError, FeederSettings, read_feeder
from networks.opendss.files import SENT_ROOT, places_to_look


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_same_network(feeder, other):
    assert feeder.loads.names == other.loads.names
    np.testing.assert_array_equal(feeder.elements.admittance_s, other.elements.admittance_s)


def test_windows_paths_and_letter_case(tmp_path, models, street):
    start, rest = models["street"].split("New Line.a")
    (tmp_path / "my model" / "Parts").mkdir(parents=True)
    (tmp_path / "my model" / "Parts" / "LINES.TXT").write_text("New Line.a" + rest)
    (tmp_path / "my model" / "Parts" / "xy.csv").write_text("bus,x,y\nA,3,4\n")
    (tmp_path / "Supply.dss").write_text(start)
    master = tmp_path / "my model" / "run.model"
    master.write_text(
        'Redirect ..\\supply\nRedirect "C:\\Users\\Kim\\my model\\parts\\lines.txt"\n'
        "BusCoords .\\PARTS\\XY.csv"
    )
    feeder = read_feeder(master)
    assert_same_network(feeder, street)
    assert feeder.buses.xy[feeder.buses.names.index("a")].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("written", "sent"),
    [
        (r"\\gis\models\north\lines.dss", r"gis\models\north\lines.dss"),
        (r"\\?\UNC\gis\models\lines.dss", r"gis\models\lines.dss"),
        (r"D:\north\lines.dss", r"north\lines.dss"),
        (r"\\?\D:\north\lines.dss", r"north\lines.dss"),
    ],
)
def test_on_windows_a_whole_path_is_first_looked_for_where_it_points(written, sent):
    def first_place(folder):
        start, names = places_to_look(written, folder)[0]
        return start.joinpath(*names)

    assert first_place(PureWindowsPath(r"C:\studies")) == PureWindowsPath(written)
    root = PureWindowsPath(r"C:\Temp", SENT_ROOT)
    assert first_place(root / "studies") == root / sent


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_encoding_and_line_end(tmp_path, models, street, encoding):
    text = "! Résumé\n/* New Load.not\nhere */\n" + models["street"]
    (tmp_path / "m.dss").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_same_network(read_feeder(tmp_path / "m.dss"), street)


def test_reading_runs_nothing_and_writes_nothing(tmp_path, monkeypatch, models, street):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "m.dss").write_text(
        models["street"]
        + """
        New Loadshape.s npts=2 mult=[1 2] action=dblsave
        New EnergyMeter.m line.a action=save
        New Monitor.m line.a
        Set DemandInterval=yes Tracecontrol=yes Recorder=yes Editor=touch
        Solve mode=yearly number=100000000
        Show Voltages
        Exp Currents
        Save Circuit
        Plot Profile
        DOScmd touch ran
        FileEdit ran
        cd elsewhere
        """
    )
    monkeypatch.chdir(tmp_path)
    before = contents(tmp_path)
    feeder = read_feeder("m.dss")
    assert contents(tmp_path) == before
    assert tmp_path.samefile(os.curdir)
    assert_same_network(feeder, street)
    assert "doscmd, export, fileedit, plot, save, show" in feeder.assumptions[0]


def test_a_feeder_needs_its_files_no_longer(tmp_path, models):
    (tmp_path / "shape.csv").write_text("0.5\n2\n")
    (tmp_path / "m.dss").write_text(
        models["street"] + "New Loadshape.s npts=2 interval=1 mult=(file=SHAPE.csv)\n"
        "New Loadshape.unused npts=2 mult=(file=missing.csv)\nLoad.h1.yearly=s"
    )
    feeder = read_feeder(tmp_path / "m.dss", FeederSettings(not_homes=["h1"]))
    assert ".csv" not in feeder.script
    assert feeder.loads.own_power(np.array([0]), np.arange(2.0), 1)[0].tolist() == [[0.5, 2]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Redirect absent.dss", r"line 1: there is no file 'absent\.dss'"),
        ("Redirect part.dss", "line 1: part.dss redirects to itself"),
        ("Nwe Line.x", "line 1: 'Nwe' is not an OpenDSS command"),
        ("New Lyne.x", "line 1: .* Did you mean line"),
        ("New Line.x bus1=a bus2=x lenght=1", "line 1: .* Did you mean length"),
        ("\nNew Line.x bus1=a bus2=x linecode=absent", "line 2: OpenDSS refuses .*absent"),
        ("New Load.x bus1=a kw=lots", "line 1: OpenDSS refuses"),
        ("New Generator.g bus1=a model=6 usermodel=motor.dll", "line 1: .* runs none"),
        ("New Line.x bus1=a bus2=x r1=0 x1=0 r0=0 x0=0", r"line\.x has no impedance"),
        ("New Load.x bus1=a.1.2.3.4 kv=0.4", r"star point of load\.x, a\.4"),
        ("New LineGeometry.g nconds=2\nNew Line.x a x geometry=g", r"Geometry\.g lacks a wire"),
        ("New Load.x bus1=a kv=0", r"Load\.x needs a kV above zero"),
        ("Disable Transformer.tx", "no source reaches any of its loads"),
        ("BatchEdit Load..* enabled=no", "has no loads"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, models, line, message):
    (tmp_path / "m.dss").write_text(models["street"] + "Redirect part.dss")
    (tmp_path / "part.dss").write_text(line)
    with pytest.raises(FeederError, match=message):
        read_feeder(tmp_path / "m.dss")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.txt", b"Edit Vsource.Source basekv=11", "no `New Circuit`"),
        ("m.dss", b"", "no `New Circuit`"),
        ("m.csv", b"time,h1\n0,1", "A feeder is an OpenDSS model or"),
        ("m.dss", bytes(range(256)), "not a text file"),
        ("m.p", b"\x80\x04", "is a pickle"),
        ("m.json", b'{"type": "FeatureCollection"}', "not a pandapower network"),
        ("m.json", b'{"bus": \n', "line 2: this is not JSON"),
        ("m.json", b'{"bus": {}, "version": "9.1.0"}', r"pandapower 9\.1\.0.* here is 3\."),
    ],
)
def test_other_files_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FeederError, match=message):
        read_feeder(tmp_path / name)


def test_a_folder_points_to_its_master_file(tmp_path):
    (tmp_path / "Master.dss").touch()
    with pytest.raises(FeederError, match=r"such as .*Master\.dss"):
        read_feeder(tmp_path)


def test_a_new_thread_can_read_after_the_environment_has_grown(tmp_path, models):
    (tmp_path / "m.dss").write_text(models["street"])
    program = """if True:
        import os, sys
        from concurrent.futures import ThreadPoolExecutor
        from networks import read_feeder

        os.environ["BEFORE"] = "1"
        read_feeder(sys.argv[1])
        os.environ.update({f"AFTER_{number}": "1" for number in range(2000)})
        ThreadPoolExecutor().submit(read_feeder, sys.argv[1]).result()
    """
    # glibc then fills freed memory, so a read of it cannot pass by luck.
    environment = os.environ | {"MALLOC_PERTURB_": "165"}
    subprocess.run([sys.executable, "-c", program, tmp_path / "m.dss"], check=True, env=environment)
