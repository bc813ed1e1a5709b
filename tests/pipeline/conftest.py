import shutil

import pytest

from pipeline.cli import main

SMALL_STUDY = """\
[feeder]
path = "street.dss"

[households]
timezone = "Australia/Sydney"
weather_years = 2

[battery]
policy = "self-consumption"

[power_flow]
audit_steps = 4
"""


def write_street(folder):
    """Twelve homes along one cable, behind a transformer that they overload."""
    lines = [
        "Set DefaultBaseFrequency=50",
        "New Circuit.street basekv=11 mvasc3=200 mvasc1=200",
        "New Transformer.tx buses=[sourcebus b0] conns=[delta wye] kvs=[11 0.416] kvas=[30 30] "
        "xhl=1 %loadloss=0.3",
        "New Linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.0 x0=0.2 c1=0 c0=0 units=km normamps=60",
    ]
    for home in range(12):
        lines += [
            f"New Line.l{home} bus1=b{home} bus2=b{home + 1} linecode=cable length=15 units=m",
            f"New Load.h{home} bus1=b{home + 1}.{home % 3 + 1} phases=1 kv=0.23 kw=1",
        ]
    (folder / "street.dss").write_text("\n".join(lines))


@pytest.fixture(scope="session")
def write_study():
    """Write a small feeder and a study of it into a folder, with more TOML at the end."""

    def write(folder, more="[valuation]\npaths = 20\ninvest_years = 3\nexpand_years = 2\n", top=""):
        write_street(folder)
        (folder / "study.toml").write_text(f"{top}\n{SMALL_STUDY}\n{more}", encoding="utf-8")
        return folder / "study.toml"

    return write


@pytest.fixture(scope="module")
def page():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser.new_page()
        browser.close()


@pytest.fixture
def small_study(write_study, tmp_path):
    """A main study that runs in a few seconds."""
    return write_study(tmp_path)


@pytest.fixture
def feederworth(capsys):
    """Run a command, and give its exit status, output and errors."""

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        return (exit.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def answers():
    """A summary without its timings, flattened so that `pytest.approx` can compare it."""

    def leaves(value, path):
        if isinstance(value, dict | list):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from leaves(item, f"{path}.{key}")
        elif not path.startswith("summary.seconds"):
            yield path, value

    return lambda summary: dict(leaves(summary, "summary"))
