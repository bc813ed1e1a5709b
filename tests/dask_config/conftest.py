import importlib
import os
from pathlib import Path

import numpy as np
import pytest

from dask_config import Cache, Shared


@pytest.fixture(scope="package")
def work():
    """The module of sample tasks, importable here and in any process started from here."""
    folder = str(Path(__file__).parent)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", folder, prepend=os.pathsep)
        yield importlib.import_module("sample_tasks")


@pytest.fixture
def cache(tmp_path):
    return Cache(tmp_path / "cache")


@pytest.fixture
def table(request):
    return Table(request.node.name)


class Table:
    """A shared input of 100 rows that counts how often it is loaded."""

    def __init__(self, key):
        self.values = np.random.default_rng(1).random((100, 500))
        self.shared = Shared(key, self._load)
        self.loads = 0

    def _load(self):
        self.loads += 1
        return self.values

    def check(self, results):
        sums = [result["sum"] for result in results]
        np.testing.assert_array_equal(sums, self.values[: len(sums)].sum(axis=1))
