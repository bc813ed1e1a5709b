"""Find every file that a model reads, far faster than reading the model."""

import os
import re
from contextlib import suppress
from pathlib import Path

from networks.errors import FeederError
from networks.opendss.files import find_file
from networks.opendss.flatten import Flattener
from networks.opendss.syntax import bare, split

_ELEMENT = re.compile(r"\s*(~|!|//|(new|edit|more)\s|$)", re.IGNORECASE)
# Any abbreviation of a property or an array that is read from a file.
_DATA_FILE = re.compile(
    r"""\b(?:file|cs\w*|pq\w*|sn\w*|db\w*)["')\]}]?\s*=\s*
    ("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,)\]}"']+)""",
    re.IGNORECASE | re.VERBOSE,
)
_ABSOLUTE = re.compile(r"""[\s="'(\[{]([/\\](?!/\s)|[a-zA-Z]:)""")
_FOLLOWED = ("redirect", "compile", "cd", "var", "set", "solve")


def named_files(path: Path) -> tuple[list[Path], bool]:
    """The model's files, the first one first, and whether their whole paths may matter.

    A file that is missing or unreadable is left out, for the reader to report with its line.
    """
    scout = _Scout(str(path))
    with suppress(FeederError):
        scout.read_file(path)
    files = [Path(os.path.abspath(one)) for one in scout.found]  # noqa: PTH100, as links stay
    return list(dict.fromkeys(files)), scout.needs_whole_paths


class _Scout(Flattener):
    """Runs only the lines that say where files are."""

    def __init__(self, origin: str) -> None:
        super().__init__(origin)
        self.found: list[Path] = []
        self.needs_whole_paths = False

    def read_file(self, path: Path) -> None:
        self.found.append(path)
        super().read_file(path)

    def read_line(self, line: str, place: str) -> None:
        names = _DATA_FILE.findall(line)
        is_followed = False
        if not _ELEMENT.match(line) and (words := split(line)):
            verb = self.words.commands.spell_out(bare(words[0].value).lower())
            is_followed = verb in _FOLLOWED
            if verb in ("buscoords", "latlongcoords"):
                names += [value for _, value in words[1:2]]
        if names or is_followed:
            # A path that climbs may come down again through the names of the folders above.
            self.needs_whole_paths |= bool(_ABSOLUTE.search(line)) or ".." in line
        for name in names:
            with suppress(FeederError):
                self.found.append(find_file(bare(self._expand(name)), self.folder, place))
        if is_followed:
            super().read_line(line, place)
