"""Install Feederworth from this clone into `.venv`, with PyTorch's CPU build where it can be had.

Run it with the Python that you want to use: `python install.py`. It needs only Python itself.
"""

import argparse
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

if sys.version_info < (3, 11):  # noqa: UP036, as pip is not yet there to say so
    sys.exit(f"error: this is Python {sys.version.split()[0]}. Feederworth needs 3.11 or later.")

import tomllib

ROOT = Path(__file__).resolve().parent
TORCH_INDEX = "https://download.pytorch.org/whl/cpu"
PATIENCE_SECONDS = 15


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--dev", action="store_true", help="add the tools that test and lint")
    choice.add_argument(
        "--lowest",
        action="store_true",
        help="install the lowest versions that pyproject.toml allows, in a new .venv-lowest",
    )
    options = parser.parse_args()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    require_python(project["requires-python"], sys.version_info[:3])

    folder = ROOT / (".venv-lowest" if options.lowest else ".venv")
    programs = folder / ("Scripts" if sys.platform == "win32" else "bin")
    if options.lowest or not any(programs.glob("pip*")):
        venv.create(folder, clear=options.lowest, symlinks=sys.platform != "win32", with_pip=True)
    constraints = ROOT / "constraints.txt"
    if options.lowest:
        constraints = folder / "constraints.txt"
        constraints.write_text("\n".join(lowest_versions(project)), "utf-8")

    pip = [str(programs / "python"), "-m", "pip", "--disable-pip-version-check"]
    torch = re.findall(r"(?m)^torch==(\S+)", constraints.read_text("utf-8"))[0]
    # Elsewhere, the ordinary build is the CPU build.
    if sys.platform == "linux" and not has_torch(pip, torch):
        install_cpu_torch(pip, torch, os.environ.get("FEEDERWORTH_TORCH_INDEX", TORCH_INDEX))
    extra = "[dev]" if options.dev else "[test]" if options.lowest else ""
    # Compiling every module takes longer than a user's first run loses by it.
    compiling = [] if options.dev else ["--no-compile"]
    print("Installing Feederworth and what it needs.", flush=True)
    _install(pip, *compiling, "-c", str(constraints), "-e", f"{ROOT}{extra}")
    print(f"Installed {programs / 'feederworth'}")


def require_python(admitted: str, version: tuple[int, ...]) -> None:
    """Stop before anything is downloaded, unless the version is in a range like `>=3.11,<3.15`."""
    low, high = re.findall(r"[\d.]+", admitted)
    if not tuple(map(int, low.split("."))) <= version < tuple(map(int, high.split("."))):
        sys.exit(
            f"error: this is Python {'.'.join(map(str, version))}. "
            f"Feederworth needs {low} or later, and earlier than {high}."
        )


def lowest_versions(project: dict) -> list[str]:
    """A pin at the floor of each package that a user can be given, from pyproject.toml's table."""
    pins = []
    for requirement in (*project["dependencies"], *project["optional-dependencies"]["jobqueue"]):
        floor = re.match(r"([\w.-]+)>=([\d.]+)", requirement)
        if not floor:
            sys.exit(f"error: pyproject.toml gives no lowest version in {requirement!r}.")
        pins.append(f"{floor[1]}=={floor[2]}")
    return pins


def has_torch(pip: list[str], version: str) -> bool:
    """Whether any build of that version is installed."""
    shown = subprocess.run([*pip, "show", "torch"], capture_output=True, check=False).stdout
    return version.encode() in re.findall(rb"(?m)^Version: ([\d.]+)", shown)


def install_cpu_torch(
    pip: list[str], version: str, index: str, patience_seconds: float = PATIENCE_SECONDS
) -> None:
    """Install the CPU build from pip's own sources, or else from `index`, or else say why not.

    The packages that PyTorch needs are left to the main install, so `index` supplies nothing else.
    """
    build = f"{version}+cpu"
    if build in _offered(pip):
        source, named = [], "your package source"
    elif index and build in _offered(
        pip, "--index-url", index, "--retries", "0", seconds=patience_seconds
    ):
        source, named = ["--index-url", index], "PyTorch's index"
    else:
        tried = ", and PyTorch's index lacks it or cannot be reached" if index else ""
        print(
            f"note: your package source has no PyTorch {build}{tried}.\n"
            "      The ordinary build works as well, but brings some 3 GB of CUDA libraries.",
            file=sys.stderr,
        )
        return
    print(f"Installing PyTorch {build} from {named}.", flush=True)
    _install(pip, "--no-compile", "--no-deps", *source, f"torch=={build}")


def _offered(pip: list[str], *options: str, seconds: float | None = None) -> list[str]:
    """The versions of PyTorch on offer. pip asks, since it knows the proxy and the certificates.

    The limit is on the whole question: pip's own timeout starts again for each of a host's
    addresses, and a firewall may be silent on all of them.
    """
    question = [*pip, "--no-input", "index", "versions", "torch", *options]
    try:
        answer = subprocess.run(question, capture_output=True, timeout=seconds, check=False).stdout
    except subprocess.TimeoutExpired:
        return []
    return re.findall(r"\d[\w.+]*", answer.decode(errors="replace"))


def _install(pip: list[str], *arguments: str) -> None:
    if subprocess.call([*pip, "install", "--quiet", *arguments]):
        sys.exit("error: pip could not install it, for the reason above.")


if __name__ == "__main__":
    main()
