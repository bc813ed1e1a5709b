"""Read meter files as people have them, and write traces."""

from profiles.meters.options import MeterOptions
from profiles.meters.reading import MeterReading, read_meters, read_traces
from profiles.meters.traces_file import write_traces

__all__ = ["MeterOptions", "MeterReading", "read_meters", "read_traces", "write_traces"]
