"""The error for bad input."""


class ModelError(ValueError):
    """A PFA that cannot be trained, read or used as asked."""

    bad_input = True
