"""Tasks for the tests, in a module that workers can import."""

import os
import time
from pathlib import Path

import numpy as np


class RefusedError(ValueError):
    bad_input = True


def square(number):
    return {"square": number**2}


def row_sum(table, row, seconds=0.0):
    time.sleep(seconds)
    return {"sum": table[row].sum(), "pid": os.getpid(), "aligned": table.flags.aligned}


def note(notes, number):
    notes.append(number)
    return {"notes": len(notes)}


def given(arrays):
    return arrays


def refuse(name):
    raise RefusedError(f"{name} will not do")


def die():
    os._exit(1)


def announce_and_wait(folder):
    Path(folder, f"{os.getpid()}.started").touch()
    time.sleep(600)


def threads():
    import numba
    from threadpoolctl import threadpool_info

    np.ones((2, 2)) @ np.ones((2, 2))
    return {
        "blas": [pool["num_threads"] for pool in threadpool_info()],
        "numba": numba.config.NUMBA_NUM_THREADS,
        "openmp": int(os.environ["OMP_NUM_THREADS"]),  # which is what torch reads
    }


def event_loop():
    from distributed import get_worker

    return {"is_marked": hasattr(get_worker().loop.asyncio_loop, "mark")}


def squares_together(calls):
    return [{"square": number**2, "beside": len(calls)} for (number,) in calls]
