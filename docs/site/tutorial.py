"""Follow the tutorial in an empty folder, as it is written, and stop at the first fault.

python docs/site/tutorial.py FOLDER
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def follow(folder: Path) -> None:
    """Run each command, save the study, and hold the page to what is printed and written."""
    shutil.copytree(ROOT / "examples/tutorial", folder)
    page, printed = (ROOT / "docs/tutorial.md").read_text("utf-8"), ""
    for language, text in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page):
        if language == "toml":
            (folder / "study.toml").write_text(text, "utf-8")
        elif language == "text" and text not in printed:
            sys.exit(f"The tutorial shows what was not printed:\n{text}")
        for line in text.splitlines() if language == "sh" else ():
            print(f"$ {line}", flush=True)
            name, *arguments = shlex.split(line)
            command = [shutil.which(name, path=Path(sys.executable).parent) or name, *arguments]
            printed = subprocess.check_output(command, cwd=folder, text=True)
            print(printed, flush=True)
    for name in re.findall(r"`(runs/[\w/]+\.\w+)`", page):
        if not (folder / name).is_file():
            sys.exit(f"The tutorial names {name}, which was not written.")


if __name__ == "__main__":
    follow(Path(sys.argv[1]))
