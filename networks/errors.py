"""The error for a feeder that cannot be used as given."""

from collections.abc import Sequence


class FeederError(ValueError):
    """A feeder, its settings or a table of powers is at fault; the message says how to mend it."""

    bad_input = True


def listed(names: Sequence[object], most: int = 8) -> str:
    """The first few names, for a message."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 line" or "3,855 lines"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
