"""Add the pages that the site has and the repository does not: its front page and the API's."""

import ast
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Make README.md the front page, and write each `api/MODULE.md` that the nav lists."""
    front = re.sub(r"\]\((?:\./)?docs/", "](", (ROOT / "README.md").read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=front))
    for module in re.findall(r"api/([\w.]+)\.md", str(config.nav)):
        about = f"::: {module}\n    options: {{ members: false, show_root_heading: false }}"
        # Each is asked for by name, or a constant with no docstring would be left out.
        names = [f"::: {module}.{name}" for name in public_names(module)]
        page = "\n\n".join([f"# `{module}`", about, *names])
        files.append(File.generated(config, f"api/{module}.md", content=page))
    return files


def public_names(module: str) -> list[str]:
    """A package's `__all__`, read without importing it."""
    if module == "networks.curtailment":  # a private module with one public name
        return ["EqualCurtailment"]
    source = ROOT.joinpath(*module.split("."), "__init__.py").read_text("utf-8")
    return ast.literal_eval(re.findall(r"(?ms)^__all__ = (\[.*?\])", source)[0])
