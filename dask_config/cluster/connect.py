"""A client on whichever cluster the settings describe."""

import json
import logging
import signal
import threading
import time
import warnings
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from dask_config.cluster.jobqueue import BatchJobs
from dask_config.cluster.local import LocalWorkers
from dask_config.cluster.settings import ClusterSettings
from dask_config.errors import ClusterError

if TYPE_CHECKING:
    from distributed import Client

_OWN_SCHEDULER = {
    "distributed.scheduler.work-stealing-interval": "250ms",
    # At their defaults, Dask's checks on itself take 2% of a core in every process.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.profile.enabled": False,
}
_DASK_LOGGERS = (
    "distributed",
    "distributed.client",
    "distributed.gc",
    "tornado.application",
    "tornado.general",
)
_LOCAL = {
    # A local worker is known dead when its socket closes, and a laptop may sleep for hours.
    "distributed.scheduler.worker-ttl": None,
    "distributed.comm.timeouts.connect": "10s",
}


class Workers(Protocol):
    """Workers that this run starts, and so must replace and end."""

    def scheduler_options(self) -> dict[str, Any]: ...
    def join(self, address: str) -> None: ...
    def tend(self, connected: Collection[str]) -> None: ...
    def close(self) -> None: ...


@dataclass(frozen=True)
class Connection:
    client: "Client"
    address: str
    workers: Workers | None = None


def adopt(client: "Client") -> Connection:
    """Use the user's own client, and leave it open."""
    if client.asynchronous or client.status != "running" or client.scheduler is None:
        raise ClusterError("the Dask client must be open, and not asynchronous.")
    return Connection(client, str(client.scheduler.address))


def connect(
    settings: ClusterSettings, stack: ExitStack, notify: Callable[[str], None]
) -> Connection:
    """Start or join a cluster, which lasts until the stack is closed."""
    _unwind_on_sigterm(stack)
    if settings.joins_scheduler:
        return _join(settings, stack)
    workers: Workers
    if settings.is_local:
        workers = local = LocalWorkers(settings.worker_count)
        stack.callback(local.close)
        local.start()
    else:
        workers = BatchJobs(settings, stack, notify)
    client, address = _start_scheduler(settings, workers.scheduler_options(), stack, notify)
    stack.callback(workers.close)  # first, or the scheduler would wait for their tasks
    workers.join(address)
    return Connection(client, address, workers)


def _start_scheduler(
    settings: ClusterSettings,
    options: dict[str, Any],
    stack: ExitStack,
    notify: Callable[[str], None],
) -> tuple["Client", str]:
    import dask
    from distributed import Client, Scheduler, SpecCluster

    _quieten_dask(stack)
    stack.enter_context(dask.config.set(_OWN_SCHEDULER | (_LOCAL if settings.is_local else {})))
    security = options["security"]
    protocol = "tls" if security.require_encryption else "tcp"
    # Dask serves HTTP even with no dashboard, and on every interface unless told otherwise.
    defaults = {"port": 0, "dashboard_address": "127.0.0.1:0"}
    defaults["dashboard"] = "dashboard_address" in options
    options = defaults | options | {"protocol": protocol}
    dashboard = settings.dashboard_port is not None and find_spec("bokeh") is not None
    if dashboard:
        options |= {"dashboard": True, "dashboard_address": f"127.0.0.1:{settings.dashboard_port}"}
    try:
        cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except RuntimeError as error:
        raise ClusterError(
            f"cannot start a scheduler: {str(error.__cause__ or error).rstrip('.')}.\n"
            "Check cluster.interface, and any scheduler-options and TLS files in Dask's "
            "configuration."
        ) from error
    stack.callback(_close, cluster)
    client = Client(cluster, set_as_default=False, direct_to_workers=settings.is_local)
    stack.callback(_close, client)
    if dashboard:
        notify(f"Dask's dashboard is at {cluster.dashboard_link}")
    elif settings.dashboard_port is not None:
        notify("There is no dashboard, because it needs bokeh: pip install bokeh")
    address = str(options.get("contact_address") or cluster.scheduler_address)
    return client, f"{protocol}://{address.rpartition('://')[2]}"


def _join(settings: ClusterSettings, stack: ExitStack) -> Connection:
    from distributed import Client
    from distributed.versions import VersionMismatchWarning

    class ClosingClient(Client):
        """Dask leaves a client that fails to start half open, for the garbage collector.

        If that happens to run while another client starts, the two deadlock.
        """

        def start(self, **options: Any) -> None:
            stack.callback(_close, self)
            super().start(**options)

    _quieten_dask(stack)
    address = _address(settings)
    try:
        with warnings.catch_warnings():
            # The versions that matter are checked, and refused, before any work is sent.
            warnings.simplefilter("ignore", VersionMismatchWarning)
            client = ClosingClient(address, timeout=settings.connect_seconds, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError, AssertionError) as error:
        raise ClusterError(_why_unreachable(address, error, settings.connect_seconds)) from error
    return Connection(client, address)


def _address(settings: ClusterSettings) -> str:
    given = settings.scheduler
    if given is None:
        assert settings.scheduler_file is not None
        return _address_in(settings.scheduler_file, settings.connect_seconds)
    # A colon may be a drive's, as well as a port's.
    if "://" not in given and (given.endswith(".json") or Path(given).is_file()):
        return _address_in(Path(given), settings.connect_seconds)
    if ":" not in given:
        raise ClusterError(
            f"the scheduler '{given}' is neither an address nor a file.\n"
            "Give an address such as tcp://host:8786, or the path of a scheduler file."
        )
    return given


def _address_in(file: Path, wait_seconds: float) -> str:
    """Wait a little, since a job script often starts the scheduler on the line before."""
    deadline = time.monotonic() + wait_seconds
    while True:
        try:
            return str(json.loads(file.read_bytes())["address"])
        except OSError as error:
            reason = str(error.strerror)
        except (ValueError, KeyError, TypeError):
            reason = "it does not hold a scheduler's address"
        if time.monotonic() > deadline:
            raise ClusterError(
                f"cannot use the scheduler file {file}: {reason}.\n"
                f"Start the scheduler with: dask scheduler --scheduler-file {file}"
            )
        time.sleep(0.1)


def _why_unreachable(address: str, error: Exception, seconds: float) -> str:
    tls = "Dask's distributed.comm.tls settings (ca-file, client.cert and client.key)"
    if isinstance(error, TypeError) and address.startswith("tls://"):
        return f"the scheduler at {address} needs TLS certificates.\nGive them in {tls}."
    if isinstance(error, OSError) and "Timed out" in str(error):
        return (
            f"cannot reach the scheduler at {address}: no answer in {seconds:g} s.\n"
            "Check that it is running, that its address and protocol (tcp or tls) are these, "
            "and that no firewall is in the way."
        )
    reason = (str(error) or str(error.__cause__ or "") or type(error).__name__).rstrip(".")
    mend = f"Check {tls}" if address.startswith("tls://") else "An address is like tcp://host:8786"
    return f"cannot reach the scheduler at {address}: {reason}.\n{mend}."


def _close(resource: Any) -> None:
    with suppress(OSError, TimeoutError):  # the other end may be what stopped the run
        resource.close(timeout=5)


def _quieten_dask(stack: ExitStack) -> None:
    """Dask logs every lost worker with a traceback, though the run carries on or says why not."""
    for name in _DASK_LOGGERS:
        logger = logging.getLogger(name)
        if logger.level != logging.DEBUG:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)


def _unwind_on_sigterm(stack: ExitStack) -> None:
    """Unless the program has its own handler, let SIGTERM end the workers as Ctrl-C does."""

    def unwind(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, unwind)
        stack.callback(signal.signal, signal.SIGTERM, signal.SIG_DFL)
