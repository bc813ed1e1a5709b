"""The two ways in which a run fails through no fault of its tasks."""


class ClusterError(ValueError):
    """The cluster or the cache cannot be used as it was described."""

    bad_input = True


class RunStoppedError(RuntimeError):
    """Something that the run relies on gave way. Finished work is in the cache."""

    bad_input = False

    def __init__(self, cause: str, mend: str) -> None:
        super().__init__(cause, mend)

    def __str__(self) -> str:
        cause, mend = self.args
        return f"{cause}.\nFinished work is kept. {mend}, then run the same command to resume."
