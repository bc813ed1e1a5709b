"""The error for a problem that cannot be valued as described."""


class ValuationError(ValueError):
    """A process, a project or a plan is at fault; the message says how to mend it."""

    bad_input = True
