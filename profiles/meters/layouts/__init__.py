"""The layouts of meter files. To add one, write its module and list it here."""

from collections.abc import Callable

from profiles.meters.layouts import ausgrid, day_rows, nem12, own_traces, reading_rows
from profiles.meters.series import Readings
from profiles.meters.sheet import Sheet

# Tried in order. Each gives None for a file that is not its own; the last takes any table.
LAYOUTS: tuple[Callable[[Sheet], Readings | None], ...] = (
    nem12.read,
    own_traces.read,
    ausgrid.read,
    day_rows.read,
    reading_rows.read,
)
