"""The error for a study that cannot be run as written."""


class StudyError(ValueError):
    """A study file, an option or a run folder is at fault; the message says how to mend it."""

    bad_input = True
