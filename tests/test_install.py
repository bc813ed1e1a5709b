"""Which PyTorch `install.py` takes, by the real pip from stand-in indexes on loopback."""

import os
import re
import runpy
import socket
import sys
import threading
import time
import tomllib
import zipfile
from contextlib import ExitStack
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
PIP = [sys.executable, "-m", "pip"]

install = SimpleNamespace(**runpy.run_path(str(ROOT / "install.py")))


def write_wheel(folder, version):
    """An empty PyTorch, which needs a package that no index has."""
    about = f"Metadata-Version: 2.1\nName: torch\nVersion: {version}\nRequires-Dist: absent\n"
    tags = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    with zipfile.ZipFile(folder / f"torch-{version}-py3-none-any.whl", "w") as wheel:
        for name, text in {"METADATA": about, "WHEEL": tags, "RECORD": ""}.items():
            wheel.writestr(f"torch-{version}.dist-info/{name}", text)


@pytest.fixture
def serve(tmp_path):
    """Start an index that holds those versions, and give its address and the requests it gets."""

    def serve(name, *versions):
        (tmp_path / name / "torch").mkdir(parents=True)
        for version in versions:
            write_wheel(tmp_path / name / "torch", version)
        requests = []

        class Handler(SimpleHTTPRequestHandler):
            def log_message(self, *_):
                requests.append(self.path)

        handler = partial(Handler, directory=tmp_path / name)
        server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), handler))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        stack.callback(server.shutdown)
        return f"http://127.0.0.1:{server.server_port}", requests

    with ExitStack() as stack:
        yield serve


@pytest.fixture
def configure(serve, tmp_path, monkeypatch):
    """Give pip one source and an empty folder to install in. Returns a way to list the folder."""

    def configure(*versions):
        for name in list(os.environ):
            if name.upper().startswith("PIP_") or name.upper().endswith("_PROXY"):
                monkeypatch.delenv(name)
        settings = {
            "CONFIG_FILE": os.devnull,
            "DISABLE_PIP_VERSION_CHECK": "1",
            "NO_CACHE_DIR": "1",
            "INDEX_URL": serve("configured", *versions)[0],
            "TARGET": str(tmp_path / "installed"),
        }
        for name, value in settings.items():
            monkeypatch.setenv(f"PIP_{name}", value)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        return lambda: [path.stem for path in tmp_path.glob("installed/*.dist-info")]

    return configure


def test_the_configured_source_comes_first(configure, serve):
    installed = configure("2.0.0", "2.0.0+cpu", "2.1.0+cpu")
    index, requests = serve("pytorch", "2.0.0+cpu")
    install.install_cpu_torch(PIP, "2.0.0", index)
    assert (installed(), requests) == (["torch-2.0.0+cpu"], [])


def test_pytorchs_index_supplies_the_cpu_build_and_nothing_else(configure, serve):
    installed = configure("2.0.0", "2.1.0+cpu")
    index, requests = serve("pytorch", "2.0.0+cpu", "2.1.0+cpu")
    install.install_cpu_torch(PIP, "2.0.0", index)
    assert installed() == ["torch-2.0.0+cpu"]
    assert {path.split("/")[1] for path in requests} == {"torch"}


def test_an_index_that_never_answers_is_soon_given_up(configure, capsys):
    installed = configure("2.0.0")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        index, began = f"http://127.0.0.1:{silent.getsockname()[1]}", time.monotonic()
        install.install_cpu_torch(PIP, "2.0.0", index, patience_seconds=1)
    assert time.monotonic() - began < 15  # pip alone would wait that long on its first try
    assert installed() == []
    assert re.search("(?s)cannot be reached.*CUDA", capsys.readouterr().err)


@pytest.mark.parametrize("version", [(3, 10, 14), (3, 15, 0)])
def test_a_python_outside_the_range_is_refused(version):
    install.require_python(PROJECT["requires-python"], (3, 14, 2))
    with pytest.raises(SystemExit, match=r"needs 3\.11 or later, and earlier than 3\.15"):
        install.require_python(PROJECT["requires-python"], version)


def test_each_range_holds_its_lowest_version_and_its_tested_one():
    def versions(pins):
        return dict(pin.lower().replace("_", "-").split("==") for pin in pins if "==" in pin)

    lowest = versions(install.lowest_versions(PROJECT))
    tested = versions((ROOT / "constraints.txt").read_text("utf-8").splitlines())
    for needed in map(Requirement, PROJECT["dependencies"]):
        assert lowest[needed.name] in needed.specifier
        assert tested[needed.name] in needed.specifier
        assert f">={lowest[needed.name]}" in map(str, needed.specifier)
