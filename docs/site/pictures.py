"""Take the manual's pictures from finished runs, in Chromium. `make pictures` runs this.

python docs/site/pictures.py DEMO_RUN TUTORIAL_RUN
"""

import shutil
import sys
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

PICTURES = Path(__file__).parents[1] / "pictures"
_WIDTH, _MARGIN = 1100, 16


def take(page: Page, run: Path, first: str, last: str, name: str) -> None:
    """The part of a run's report from the top of one element to the bottom of another."""
    page.goto((run.resolve() / "report.html").as_uri())
    boxes = [page.locator(selector).first.bounding_box() for selector in (first, last)]
    top, bottom = boxes[0]["y"] - _MARGIN, boxes[1]["y"] + boxes[1]["height"] + _MARGIN / 2
    clip = {"x": 0, "y": top, "width": _WIDTH, "height": bottom - top}
    page.screenshot(path=PICTURES / name, full_page=True, clip=clip)


def main(demo: Path, tutorial: Path) -> None:
    """The top of each report, and the tutorial's maps."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": _WIDTH, "height": 800})
        maps = ".figures:has(svg.map)"
        take(page, demo, "h1", ".key-figures", "demo.png")
        take(page, tutorial, "h1", ".key-figures", "tutorial-advice.png")
        take(page, tutorial, maps, maps, "tutorial-maps.png")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
