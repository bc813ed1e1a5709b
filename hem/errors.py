"""The error for bad input."""


class HemError(ValueError):
    """A tariff, battery, problem or schedule that cannot be used as given."""

    bad_input = True
