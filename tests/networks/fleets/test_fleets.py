"""Feeders that are sent, cut up and joined, against OpenDSS running a model of the whole."""

import pickle
import shutil
import zlib

import numpy as np
import pytest

import networks
from networks import FeederError, FeederSettings, Power
from networks.fleets.circuits import Cutter, find_circuits
from networks.fleets.sending import SentModel, feeder_bytes, feeder_from_bytes, given_names
from networks.fleets.substations import join_feeders

CODE = "New Linecode.c nphases=3 r1=0.3 x1=0.08 r0=1.2 x0=0.3 c1=0 c0=0 units=km normamps=200\n"
SOURCE = "Set DefaultBaseFrequency=50\nNew Circuit.town basekv=11 mvasc3=60 mvasc1=50\n" + CODE


def transformer(name="tx", above="sourcebus", below="lv", kva=100):
    return (
        f"New Transformer.{name} buses=[{above} {below}] conns=[delta wye] kvs=[11 0.4] "
        f"kvas=[{kva} {kva}] xhl=4 %loadloss=1.2\n"
    )


def cable(homes, metres, start="lv", tag=""):
    buses = [start, *(f"{tag}b{home}" for home in range(homes))]
    return "".join(
        f"New Line.{tag}l{at} bus1={buses[at]} bus2={bus} linecode=c length={metres} units=m\n"
        f"New Load.{tag}h{at} bus1={bus}.{at % 3 + 1} phases=1 kv=0.23 kw=4 pf=1\n"
        for at, bus in enumerate(buses[1:])
    )


def our_volts(feeder, kw=4.0):
    engine = networks.make_engine("batch", feeder)
    legs = feeder.loads.legs
    nodes = legs.plus[legs.first[feeder.homes]]
    return abs(engine.solve(Power(np.full((len(nodes), 1), kw)), nodes).node_voltage_v[:, 0])


def their_volts(dss, tag):
    found = []
    for name in (name for name in dss.Loads.AllNames() if name.startswith(tag)):
        dss.Circuit.SetActiveElement(f"load.{name}")
        found.append(dss.CktElement.VoltagesMagAng()[0])
    return found


def test_joined_feeders_load_their_one_transformer_together(read_model, plain_opendss):
    parts = {
        "North": read_model(SOURCE + transformer() + cable(7, 40)),
        "South": read_model(SOURCE + transformer() + cable(5, 70)),
    }
    joined = join_feeders("Hill", parts)
    whole = SOURCE + transformer() + cable(7, 40, tag="n") + cable(5, 70, tag="s")
    assert joined.loads.names[6:8] == ("north:h6", "south:h0")
    assert our_volts(joined) == pytest.approx(their_volts(plain_opendss(whole), ""), abs=2e-3)
    assert our_volts(joined)[:7].mean() < our_volts(parts["North"]).mean() - 0.3


def test_feeders_on_different_transformers_are_not_joined(read_model):
    parts = {str(kva): read_model(SOURCE + transformer(kva=kva) + cable(3, 9)) for kva in (50, 99)}
    with pytest.raises(FeederError, match=r"not copies of one transformer.*rating"):
        join_feeders("Hill", parts)


def test_a_circuit_alone_has_the_voltages_that_it_has_in_the_whole(read_model, plain_opendss):
    model = SOURCE
    for at, above in enumerate(("sourcebus", "mv0", "mv1")):
        model += f"New Line.mv{at} bus1={above} bus2=mv{at} linecode=c length=20 units=km\n"
        model += transformer(f"t{at}", f"mv{at}", f"lv{at}") + cable(6, 30, f"lv{at}", f"c{at}")
    whole, dss = read_model(model), plain_opendss(model)
    circuits, cutter = find_circuits(whole), Cutter(whole)
    assert [one.name for one in circuits] == ["t0", "t1", "t2"]
    parts = list(map(cutter.feeder, circuits))
    for at, part in enumerate(parts):
        assert our_volts(part) == pytest.approx(their_volts(dss, f"c{at}"), abs=0.1)
    assert our_volts(parts[0]).mean() > our_volts(parts[2]).mean() + 0.5


def test_one_circuit_is_not_cut_up(street):
    assert find_circuits(street) == []


@pytest.mark.parametrize("source", ["..\\source.DSS", "source.DSS"])
def test_a_sent_model_needs_none_of_its_files_and_is_the_same_wherever_it_was(tmp_path, source):
    (tmp_path / "a/model").mkdir(parents=True)
    climbs = source.startswith("..")
    (tmp_path / ("a" if climbs else "a/model") / "Source.dss").write_text(SOURCE + transformer())
    (tmp_path / "a/model/Master.dss").write_text(f"Redirect {source}\n" + cable(4, 20))
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    expected = networks.read_feeder(tmp_path / "a/model/Master.dss")
    sent, other = (SentModel.of(tmp_path / one / "model/Master.dss") for one in "ab")
    for one in "ab":
        shutil.rmtree(tmp_path / one)
    settings = FeederSettings(line_ratings={"elsewhere": 90}, not_homes=("shop*",))
    feeder, doubts = sent.read(settings)
    assert (sent == other) != climbs  # A path that climbs may name the folders above.
    assert (feeder_from_bytes(feeder_bytes(feeder)).digest, doubts) == (expected.digest, ())
    assert given_names(settings) == ["line_ratings: elsewhere", "not_homes: shop*"]
    assert given_names(settings, feeder) == []


def test_a_fault_in_a_sent_model_names_its_own_file(tmp_path):
    (tmp_path / "Master.dss").write_text(SOURCE + "Redirect lost.dss\n")
    with pytest.raises(FeederError, match=r"^Master\.dss, line 4.*lost\.dss"):
        SentModel.of(tmp_path / "Master.dss").read(FeederSettings())


def test_bytes_that_hold_anything_but_a_feeder_are_refused():
    with pytest.raises(pickle.UnpicklingError, match="no part of a feeder"):
        feeder_from_bytes(zlib.compress(pickle.dumps(shutil.which)))
