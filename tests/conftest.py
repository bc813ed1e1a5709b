import os
from pathlib import Path

# Before NumPy loads: the suite runs in several processes, and each would take every core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public feeders and meter files."""
    folder = os.environ.get("FEEDERWORTH_DATA")
    if not folder:
        pytest.skip("needs public feeders and meter files: set FEEDERWORTH_DATA to their folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the tests out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FEEDERWORTH_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
