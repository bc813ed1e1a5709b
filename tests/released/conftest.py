import tarfile
from pathlib import Path

import pytest


@pytest.fixture(scope="package")
def stored(tmp_path_factory):
    """A folder of files that release 0.1.0 wrote. Its homes are synthetic."""
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(Path(__file__).parent / "0.1.0" / "stored.tar.xz") as archive:
        # As an attribute, since Python before 3.11.4 has no filters.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="package")
def street(tmp_path_factory):
    """A feeder small enough to study in seconds, with a transformer that its homes overload."""
    lines = [
        "Set DefaultBaseFrequency=50",
        "New Circuit.street basekv=11 mvasc3=200 mvasc1=200",
        "New Transformer.tx buses=[sourcebus b0] conns=[delta wye] kvs=[11 0.416] kvas=[16 16] "
        "xhl=1 %loadloss=0.3",
        "New Linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.0 x0=0.2 c1=0 c0=0 units=km normamps=30",
    ]
    for bus, name in enumerate(["a", "b", "c", "d", "e", "school"]):
        lines += [
            f"New Line.l{bus} bus1=b{bus} bus2=b{bus + 1} linecode=cable length=40 units=m",
            f"New Load.{name} bus1=b{bus + 1}.{bus % 3 + 1} phases=1 kv=0.23 kw=1",
        ]
    path = tmp_path_factory.mktemp("street") / "Master.dss"
    path.write_text("\n".join(lines))
    return path
