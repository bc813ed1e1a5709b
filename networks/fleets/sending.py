"""A model's files, and the feeder read from them, as bytes that another computer can use."""

import io
import os
import pickle
import re
import tempfile
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from networks.assessment.audit import audit_reading
from networks.customers.census import fits
from networks.errors import FeederError
from networks.formats import EUROPEAN_LV, is_opendss, read_feeder, require_model_file
from networks.model.feeder import Feeder
from networks.model.settings import FeederSettings, SharedSettings
from networks.opendss.files import SENT_ROOT, rootless
from networks.opendss.named_files import named_files


@dataclass(frozen=True)
class SentModel:
    """All that reading a feeder needs from the disk.

    Attributes:
        master: The model's first file among `files`, or a built-in feeder.
        files: By a path that is the same wherever the model is kept.
        customers: The name and content of the table of customers, if there is one.
    """

    master: str
    files: dict[str, bytes]
    customers: tuple[str, bytes] | None = None

    @classmethod
    def of(cls, path: Path, customers: Path | None = None) -> "SentModel":
        """Gather a model's files. Faults inside them are left for `read` to find."""
        if customers and not customers.is_file():
            raise FeederError(f"There is no table of customers {customers}. Check the path.")
        table = (customers.name, _content(customers)) if customers else None
        if str(path) == EUROPEAN_LV:
            return cls(EUROPEAN_LV, {}, table)
        require_model_file(path)
        found, has_absolute = named_files(path) if is_opendss(path) else ([path], False)
        parts = [rootless(os.path.abspath(one)) for one in found]  # noqa: PTH100, as links stay
        folders = zip(*(one[:-1] for one in parts), strict=False)
        shared = 0 if has_absolute else len(list(takewhile(lambda f: len(set(f)) == 1, folders)))
        names = ["/".join(one[shared:]) for one in parts]
        return cls(names[0], dict(zip(names, map(_content, found), strict=True)), table)

    def read(self, settings: FeederSettings) -> tuple[Feeder, tuple[str, ...]]:
        """The feeder, and the warnings of `audit_reading`. The settings may name what it lacks."""
        with tempfile.TemporaryDirectory() as folder:
            root, keys = Path(folder, SENT_ROOT), dict(settings) | {"customers": None}
            for name, content in self.files.items():
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                (root / name).write_bytes(content)
            if self.customers:
                keys["customers"] = table = Path(folder, self.customers[0])
                table.write_bytes(self.customers[1])
            path = root / self.master if self.files else self.master
            here = re.escape(str(root)) + "|" + re.escape(folder)

            def plain(text: str) -> str:
                text = re.sub(rf" in ({here})(?=\.)", " in the model's folder", text)
                return re.sub(rf"({here})[/\\]?", "", text)

            try:
                feeder = as_built = read_feeder(path, SharedSettings(**keys))
                if settings.strengthen != 1 or settings.no_load_voltage_v:
                    unchanged = keys | {"strengthen": 1.0, "no_load_voltage_v": None}
                    as_built = read_feeder(path, SharedSettings(**unchanged))
                doubts = audit_reading(as_built, path)
            except FeederError as error:
                raise FeederError(plain(str(error))) from None
        notes: dict[str, Any] = {
            name: tuple(map(plain, getattr(feeder, name))) for name in ("assumptions", "problems")
        }
        return replace(feeder, **notes), doubts


def given_names(settings: FeederSettings, feeder: Feeder | None = None) -> list[str]:
    """Each name or pattern in the settings, after its key. Given a feeder, only those on it."""
    found = []
    for key in ("line_ratings", "transformer_kva", "measured_peak_kva", "homes", "not_homes"):
        names = getattr(settings, key)
        for name in names if isinstance(names, dict | tuple) else ():
            if feeder is None:
                is_on = True
            elif key.endswith("homes"):
                is_on = any(fits(load, name) for load in (*feeder.model_loads, *feeder.dead_loads))
            else:
                known = feeder.lines.codes if key == "line_ratings" else feeder.transformers.names
                is_on = name.lower() in known
            found += [f"{key}: {name}"] * is_on
    return found


def feeder_bytes(feeder: Feeder) -> bytes:
    """A feeder, for `feeder_from_bytes` in the same version of this code."""
    return zlib.compress(pickle.dumps(feeder, protocol=4), level=1)


def feeder_from_bytes(content: bytes) -> Feeder:
    """The feeder again. Whatever the bytes hold, only a feeder's own parts are made from them."""
    return _FeederOnly(io.BytesIO(zlib.decompress(content))).load()


class _FeederOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_numpy = module in ("numpy", "numpy._core.multiarray")
        if (module, name) == ("builtins", "complex") or (
            is_numpy and name in ("dtype", "ndarray", "_reconstruct", "scalar")
        ):
            return super().find_class(module, name)
        if module.startswith("networks.model.") and name.isidentifier():
            with suppress(AttributeError):
                found = super().find_class(module, name)
                if isinstance(found, type) and found.__module__ == module:
                    return found
        raise pickle.UnpicklingError(f"{module}.{name} is no part of a feeder")


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise FeederError(f"{path}: {error.strerror}.") from None
