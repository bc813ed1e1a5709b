"""Fit the appliances' statistics again: `python -m profiles.appliances FOLDER`."""

import json
import sys
from pathlib import Path

import numpy as np

from profiles.appliances import APPLIANCES
from profiles.appliances.appliance import STATISTICS

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    entries = []
    for kind in APPLIANCES.values():
        fitted = kind.fit(Path(sys.argv[1])).items()
        rows = (f'    "{name}": {json.dumps(np.round(one, 4).tolist())}' for name, one in fitted)
        entries.append(f'  "{kind.label}": {{\n' + ",\n".join(rows) + "\n  }")
    STATISTICS.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")
