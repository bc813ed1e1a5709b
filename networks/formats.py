"""The table of feeder formats, and reading a feeder in any of them."""

import os
import re
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from networks.errors import FeederError
from networks.files import decode_text
from networks.model.feeder import Feeder
from networks.model.settings import FeederSettings

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# For each reader of a path and its `FeederSettings`: the suffixes that only its format has, and a
# pattern for the start of its text. Failing a suffix, the first pattern that fits decides.
_FORMATS: dict[str, tuple[tuple[str, ...], str]] = {
    "networks.pandapower.reader:read_json": ((".json",), r"\s*\{"),
    "networks.opendss.reader:read_opendss": ((), ""),
}
EUROPEAN_LV = "builtin:european-lv"
_START_BYTES = 4096
_PICKLES = (".p", ".pkl", ".pickle")


def read_feeder(
    source: "str | os.PathLike[str] | pandapowerNet", settings: FeederSettings | None = None
) -> Feeder:
    """Read an OpenDSS model, a pandapower JSON file or a pandapower network.

    The format is told from the content. Reading runs no code from the file, writes nothing, and
    leaves a network object as it was.

    Args:
        source: A file, a network object, or "builtin:european-lv".
        settings: What the model leaves unsaid, such as ratings in A and kVA, and who the homes are.

    Raises:
        FeederError: If the feeder cannot be read, or does not suit the settings.

    Examples:
        >>> from pathlib import Path
        >>> import networks
        >>> _ = Path("street.dss").write_text('''
        ... New Circuit.street basekv=0.4
        ... New Line.main bus1=sourcebus bus2=end length=0.2 units=km normamps=185
        ... New Load.house bus1=end.1 phases=1 kv=0.23 kw=2
        ... ''')
        >>> feeder = networks.read_feeder("street.dss")
        >>> len(feeder.homes), feeder.lines.length_m.tolist(), feeder.lines.rating_a.tolist()
        (1, [200.0], [185.0])
    """
    settings = settings or FeederSettings()
    if not isinstance(source, str | os.PathLike):
        from networks.pandapower.reader import read_network

        return read_network(source, settings)
    if os.fspath(source) == EUROPEAN_LV:
        return european_lv_feeder(settings)
    path = Path(source).expanduser()
    require_model_file(path)
    return resolve_name(_reader_of(path))(path, settings)


def require_model_file(path: Path) -> None:
    """Raise `FeederError` unless there is a file here that a reader may be given."""
    if path.is_dir():
        masters = sorted(file for file in path.iterdir() if "master" in file.name.lower())
        example = f", such as {masters[0]}" if masters else ""
        raise FeederError(f"{path} is a folder. Give the model's master file{example}.")
    if not path.is_file():
        raise FeederError(f"There is no feeder file {path}. Check the path.")
    if path.suffix.lower() in _PICKLES:
        raise FeederError(
            f"{path} is a pickle, which could run any code, so it is not read.\n"
            "If you trust it, load it yourself and save it with pandapower.to_json."
        )


def is_opendss(path: Path) -> bool:
    """Whether a file is read as an OpenDSS model, which may name other files."""
    return _reader_of(path).startswith("networks.opendss.")


def _reader_of(path: Path) -> str:
    for reader, (suffixes, _) in _FORMATS.items():
        if path.suffix.lower() in suffixes:
            return reader
    try:
        with path.open("rb") as file:
            text = decode_text(file.read(_START_BYTES)).lstrip("\ufeff")
    except OSError as error:
        raise FeederError(f"{path}: {error.strerror}.") from None
    return next(reader for reader, (_, start) in _FORMATS.items() if re.match(start, text))


def european_lv_feeder(settings: FeederSettings | None = None) -> Feeder:
    """The IEEE European LV test feeder, with 55 homes, from the copy that pandapower ships."""
    from networks.pandapower.reader import read_european_lv

    return read_european_lv(settings or FeederSettings())
