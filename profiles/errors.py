"""The error for bad input."""


class ProfileError(ValueError):
    """A meter file, a household model or a request that cannot be used, and why."""

    bad_input = True
