"""A local worker's process: `python -m dask_config.cluster.local_worker CLIENT_PID`.

It reads its scheduler's address and Dask's configuration from standard input.
"""

import asyncio
import json
import logging
import os
import sys
import threading
import time
from contextlib import suppress

import psutil


def main() -> None:
    threading.Thread(target=_end_with, args=(int(sys.argv[1]),), daemon=True).start()
    import dask
    import distributed
    from distributed.config import get_loop_factory

    import dask_config.cluster.worker  # noqa: F401  (loaded while the scheduler is starting)

    if not (line := sys.stdin.readline()):
        return
    address, configuration = json.loads(line)
    dask.config.update(dask.config.config, dask.config.deserialize(configuration))
    # A task's failure is raised in the client, and should not be printed here as well.
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)

    async def work() -> None:
        async with distributed.Worker(
            address,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            nthreads=1,
            memory_limit=0,  # there is nothing to spill: results leave as soon as they are made
            death_timeout=60,
        ) as worker:
            await worker.finished()

    # Python's default loop on Windows is not one that Dask supports.
    with asyncio.Runner(loop_factory=get_loop_factory()) as runner:
        runner.run(work())
    os._exit(0)  # without waiting for a task that nobody wants now


def _end_with(client_pid: int) -> None:
    """End this process when the client ends, even if that had no chance to clear up."""
    with suppress(psutil.Error):
        client = psutil.Process(client_pid)
        while client.is_running() and client.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)


if __name__ == "__main__":
    main()
