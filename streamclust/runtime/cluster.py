"""A Dask cluster, each of whose workers must have this very streamclust."""

import logging
import secrets
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.control import Control

T = TypeVar("T")

log = logging.getLogger("streamclust")

_CONNECT_SECONDS = 10
_LEAST_WINDOW = 8
_RECOUNT_SECONDS = 2.0


@contextmanager
def cluster_at(scheduler: Any, control: Control) -> Iterator["Cluster"]:
    """`scheduler` is an address or a client."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'streamclust[dask]'.") from None

    dask: Any = distributed
    ours = not isinstance(scheduler, dask.Client)
    client = control.call(lambda: _connect(dask, scheduler)) if ours else scheduler
    try:
        cluster = Cluster(dask, client)
        control.call(cluster.check)
        yield cluster
    finally:
        if ours:
            client.close()


class Cluster:
    def __init__(self, dask: Any, client: Any) -> None:
        self._client, self._envoy = client, _envoy()
        #: What Dask raises for a task that it has given up.
        self.lost = (
            CancelledError,
            dask.comm.CommClosedError,
            dask.KilledWorker,
            getattr(dask.client, "ClosedClientError", CancelledError),  # an older Dask has none
        )
        self._own: str = self._envoy()[0]
        self._threads, self._counted = 0, -_RECOUNT_SECONDS

    def check(self) -> None:
        """Refuse the workers that are there. One that joins later is checked by each task."""
        # A worker that has just died gives an error here, and is no reason to stop.
        answers = self._client.run(self._envoy, on_error="ignore")
        for address, (installed, _) in sorted(answers.items()):
            self._require_own(installed, address)
        if not answers:
            log.warning("The Dask cluster has no workers yet; waiting for one.")

    def threads(self) -> int:
        """Those of all the workers, of which there may be more by now."""
        if time.monotonic() - self._counted >= _RECOUNT_SECONDS:
            with suppress(Exception):  # if the cluster has gone, the next task says so
                self._threads = sum(self._client.nthreads().values())
            self._counted = time.monotonic()
        return self._threads

    def window(self) -> int:
        """Enough tasks to keep the workers busy."""
        return max(_LEAST_WINDOW, 2 * self.threads())

    def submit(self, task: Callable[[], T], urgent: bool) -> Future[T]:
        """As Dask's own executor would, which takes no priority."""
        import cloudpickle  # type: ignore[import-untyped]

        future: Future[T] = Future()
        # Dask shows the name, and learns from it how long such tasks take.
        name = getattr(getattr(task, "func", task), "__name__", "task").strip("_")
        remote = self._client.submit(
            self._envoy,
            self._own,
            cloudpickle.dumps(task),
            key=f"{name}-{secrets.token_hex(16)}",
            priority=int(urgent),
        )

        def deliver(_: object) -> None:
            if future.set_running_or_notify_cancel():
                try:
                    installed, result = remote.result()
                    self._require_own(installed, result)
                    future.set_result(result)
                except BaseException as error:
                    future.set_exception(error)

        future.add_done_callback(lambda _: remote.release())
        remote.add_done_callback(deliver)
        return future

    def _require_own(self, installed: str, address: object) -> None:
        if installed != self._own:
            raise StreamclustError(
                f"The Dask worker at {address} has {installed}, and this client has {self._own}. "
                "Nothing was lost; install the same on every worker, restart the workers, and run "
                "the same command again."
            )


def _envoy() -> Callable[..., tuple[str, Any]]:
    """A function that travels as code, so that no process needs streamclust to unpack it.

    Dask hangs, or loses the worker, if it cannot unpack a task. So the task goes along as bytes,
    and this function may use no name from around it.
    """

    def envoy(wanted: str = "", task: bytes = b"") -> tuple[str, Any]:
        """What is installed here; and the task's result if that is `wanted`, else where this is."""
        import hashlib
        import importlib
        import pathlib
        import pickle

        try:
            package = importlib.import_module("streamclust")
            if "_code" not in vars(package):
                # Two builds from between releases have one version number.
                digest = hashlib.sha256()
                for path in sorted(pathlib.Path(package.__path__[0]).rglob("*.py")):
                    digest.update(path.read_bytes())
                vars(package)["_code"] = digest.hexdigest()[:8]
            installed = f"streamclust {package.__version__} (code {package._code})"
            work = pickle.loads(task) if installed == wanted else None
        except (ImportError, AttributeError) as error:
            installed, work = f"no streamclust that it can import ({error})", None
        if work is not None:
            return installed, work()
        return installed, wanted and importlib.import_module("distributed").get_worker().address

    return envoy


def _connect(dask: Any, scheduler: Any) -> Any:
    try:
        return dask.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler takes an address such as tcp://host:8786: {error}."
        ) from error
    except OSError as error:
        raise StreamclustError(
            f"No Dask scheduler answers at {scheduler}. Nothing was lost; check the address and "
            "run the same command again."
        ) from error
