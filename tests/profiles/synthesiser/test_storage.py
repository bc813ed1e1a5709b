import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from profiles import ProfileError, load_households, synthesise
from profiles.synthesiser import storage

BUILTIN = Path(storage.__file__).with_name("sydney.safetensors")


def test_a_saved_model_draws_the_same_homes(model, tmp_path):
    model.save(tmp_path / "new" / "homes.safetensors")
    loaded = load_households(tmp_path / "new" / "homes.safetensors")
    before, after = (synthesise(m, 3, np.random.default_rng(0)) for m in (model, loaded))
    assert (before.demand_kw == after.demand_kw).all() and (before.pv_kw == after.pv_kw).all()
    assert loaded.timezone == "Europe/London"
    assert loaded.digest == model.digest == pickle.loads(pickle.dumps(model)).digest


def test_the_builtin_model_is_small_credited_and_aggregate(sydney):
    assert BUILTIN.stat().st_size < 3_000_000
    assert "Ausgrid" in sydney.credit
    assert sydney.demand.counts.min() >= 5 and sydney.demand.classes.extreme_days >= 2
    for array in safetensors.numpy.load_file(BUILTIN).values():
        assert not {sydney.metered.homes, 1096} & set(array.shape)  # no axis of homes or of dates


def flip(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-10],
        lambda content: flip(content, len(content) // 2),
        lambda content: flip(content, content.index(b"Sydney")),
        lambda content: b"home,time,demand_kw\n",
        lambda content: safetensors.numpy.save({"weights": np.zeros(3)}),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(tmp_path, damage):
    path = tmp_path / "homes.safetensors"
    path.write_bytes(damage(BUILTIN.read_bytes()))
    with pytest.raises(ProfileError, match=r"homes\.safetensors: .*damaged"):
        load_households(path)


def test_a_later_format_is_named(sydney, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 3)
        sydney.save(tmp_path / "later.safetensors")
    with pytest.raises(ProfileError, match=r"has format 3.*reads up to format 2"):
        load_households(tmp_path / "later.safetensors")


def test_arrays_of_the_wrong_shape_never_reach_compiled_code(tmp_path):
    model = load_households(BUILTIN)
    object.__setattr__(model.demand, "quantiles_kw", model.demand.quantiles_kw[:, :5])
    model.save(tmp_path / "short.safetensors")
    with pytest.raises(ProfileError, match="damaged"):
        load_households(tmp_path / "short.safetensors")
