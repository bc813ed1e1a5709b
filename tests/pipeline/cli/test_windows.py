"""What commands meet on Windows: output in a code page, and drives that are not connected."""

import io
import json
import sys
import tomllib
from pathlib import Path

import pytest

from pipeline import study_template
from pipeline.cli import app, main

COMMANDS = [command.callback.__name__ for command in app.registered_commands]
NAME, ESCAPED = "Łódź", r"\u0141ód\u017a"


@pytest.fixture
def redirected(monkeypatch, tmp_path):
    """Run a command with its output and errors sent to one file, as Windows would encode them."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        file = io.BytesIO()
        stream = io.TextIOWrapper(file, "cp1252", write_through=True)
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as exit:
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            main(list(arguments))
        return exit.value.code, file.getvalue()

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_gives_its_help_and_refuses_a_foreign_word(redirected, command):
    status, said = redirected(command, "--help")
    assert (status, said.split()[:3]) == (0, [b"Usage:", b"feederworth", command.encode()])
    status, said = redirected(command, f"--{NAME}")
    assert status == 2
    assert ESCAPED in said.decode("cp1252")


def test_our_own_signs_are_made_plain_and_other_letters_are_escaped(redirected):
    Path(name := f"{NAME} −£35 → €9").mkdir()
    status, said = redirected("cache", "--folder", name)
    assert status == 0
    assert f"{ESCAPED} -£35 -> €9 is empty." in said.decode("cp1252")


def test_a_study_file_and_json_lose_nothing(redirected):
    status, said = redirected("init", "--preset", "britain")
    assert (status, said.decode()) == (0, study_template(preset="britain"))
    assert tomllib.loads(said.decode())["preset"] == "britain"
    Path("a.dss").write_text(
        f"New Circuit.{NAME} basekv=0.4 bus1=a\nNew Line.main bus1=a bus2=b\n"
        "New Load.house phases=1 bus1=b.1 kv=0.23 kw=2",
        "utf-8",
    )
    status, said = redirected("check", "a.dss", "--json")
    assert status == 0
    assert NAME[1:] in json.dumps(json.loads(said), ensure_ascii=False)


@pytest.mark.parametrize(
    "words",
    [
        ["run", "study.toml", "--dry-run", "--set", "feeder.path={}/a.dss"],
        ["run", "study.toml", "--dry-run", "--set", "households.meters={}/*.csv"],
        ["train", "street.dss", "--study", "study.toml", "--out", "{}/pfa.safetensors"],
    ],
    ids=["feeder", "meters", "out"],
)
def test_a_drive_that_is_not_connected_is_named(
    feederworth, small_study, monkeypatch, tmp_path, words
):
    """Not even its root exists, which on Linux has to be pretended."""
    monkeypatch.chdir(tmp_path)
    drive = Path(tmp_path.anchor, "not-connected")
    for name in ("exists", "is_dir"):
        real = getattr(Path, name)
        monkeypatch.setattr(
            Path, name, lambda path, real=real, **how: path != drive.parent and real(path, **how)
        )
    status, _, errors = feederworth(*(word.format(drive) for word in words))
    assert status == 2
    assert str(drive) in errors
    assert "subpath" not in errors
