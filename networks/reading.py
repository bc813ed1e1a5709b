"""Read a feeder in any format."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from networks.errors import FeederError
from networks.feeder import Feeder
from networks.settings import FeederSettings
from networks.text import read_text

if TYPE_CHECKING:
    from pandapower import pandapowerNet

EUROPEAN_LV = "builtin:european-lv"
_PICKLES = (".p", ".pkl", ".pickle")


def read_feeder(
    source: "str | os.PathLike[str] | pandapowerNet", settings: FeederSettings | None = None
) -> Feeder:
    """Read an OpenDSS model, a pandapower JSON file or a pandapower network.

    The format is told from the content. Reading runs no code from the file, writes nothing, and
    leaves a network object as it was.

    Raises:
        FeederError: If the feeder cannot be read, or does not suit the settings.
    """
    settings = settings or FeederSettings()
    if not isinstance(source, str | os.PathLike):
        from networks.pandapower.reader import read_network

        return read_network(source, settings)
    if os.fspath(source) == EUROPEAN_LV:
        return european_lv_feeder(settings)
    path = Path(source).expanduser()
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
    if path.suffix.lower() == ".json" or read_text(path).lstrip().startswith("{"):
        from networks.pandapower.reader import read_json

        return read_json(path, settings)
    from networks.opendss.reader import read_opendss

    return read_opendss(path, settings)


def european_lv_feeder(settings: FeederSettings | None = None) -> Feeder:
    """The IEEE European LV test feeder, with 55 homes, from the copy that pandapower ships."""
    from networks.pandapower.reader import read_european_lv

    return read_european_lv(settings or FeederSettings())
