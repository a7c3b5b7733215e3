"""Run tasks on a Dask cluster: the user's, or one started here.

A task is ``function(job, *arguments)``. On a worker it runs inside two wrappers:

1. `_version_guard` checks that the worker has this version of starclust, and only then unpickles.
2. `_attempt` catches any error of the task, and returns it as the outcome.
"""

import logging
import os
import pickle
import pkgutil
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import Any

from starclust._base import InputError, __version__, progress, require, warn
from starclust._finders import Finder
from starclust._parallel.threads import thread_count
from starclust.survey._run.job import Job

_LOOPBACK = "127.0.0.1"
#: Bytes to allow for each local worker: what a tile of a million stars takes, with room to spare.
#: The methods that fit a mixture take a little over 2 GiB in benchmarks/survey.py.
_WORKER_MEMORY, _MIXTURE_WORKER_MEMORY = 2 * 2**30, 3 * 2**30
#: A local worker uses one core. It ignores Ctrl-C, so that the command can stop it cleanly.
_WORKER_PROCESS = {
    "env": {"STARCLUST_THREADS": "1"},
    "preload": ["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
}
#: Dask makes glibc return freed memory to the system at once. Getting it back for the next array
#: took 40% of the time of a search. A user's own cluster gains from these settings too, in Dask's
#: ``distributed.nanny.pre-spawn-environ``.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": 2**30, "MALLOC_MMAP_THRESHOLD_": 2**25}
#: Dask watches its processes many times a second, for a dashboard and limits not used here.
_NO_WATCHING = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "5s",
    "distributed.worker.profile.enabled": False,
}
_CONNECT_SECONDS = 10
#: If no task has ended for this many seconds, check that the user's cluster has workers.
_CHECK_SECONDS = 3
#: The name of the version for `pkgutil.resolve_name`, which even a worker without starclust has.
_VERSION = "starclust:__version__"
#: Tasks collect their warnings and limit BLAS, both of which are settings of the whole process.
_ONE_AT_A_TIME = threading.Lock()


class ClusterError(InputError):
    """The fault lies with the Dask cluster, so the work done is worth keeping."""


def _mismatch(who: str, found: object) -> ClusterError:
    """Return the error for a worker that reported `found`: its version, or its import error."""
    fault = f"has starclust {found}" if isinstance(found, str) else f"cannot import it ({found})"
    return ClusterError(
        f"This is starclust {__version__}, but {who} {fault}. Install the same version for every "
        "worker, and restart them."
    )


def _attempt(function: Callable[..., Any], job: Job, *arguments: Any) -> Any:
    """Run a task; return its error rather than raise it, so that the worker does not log it."""
    with _ONE_AT_A_TIME:
        try:
            if not job.state.is_dir():
                raise ClusterError(
                    f"A worker cannot see {job.output}. Put the output and the catalogue on a file "
                    "system that all workers share."
                )
            return function(job, *arguments)
        except Exception as error:
            return error


def _version_guard() -> Callable[[bytes, bytes], tuple[object, Any]]:
    """Return a function that runs a pickled task, and returns the worker's version and the outcome.

    A worker crashes on a task that it cannot unpickle. A nested function is pickled as code, not as
    a name to import, and this one needs only the standard library. So a worker without starclust
    can still run it, and report what is wrong.
    """
    wanted, name = __version__, _VERSION

    def run(job: bytes, task: bytes) -> tuple[object, Any]:
        try:
            found = pkgutil.resolve_name(name)
        except Exception as error:
            return error, None
        if found != wanted:
            return found, None
        attempt, function, arguments = pickle.loads(task)
        return found, attempt(function, pickle.loads(job), *arguments)

    return run


def default_workers(finder: Finder, n_cores: int, memory: int) -> int:
    """Return one worker for each core, or as many as fit in so many bytes of memory."""
    each = _MIXTURE_WORKER_MEMORY if finder._names_members else _WORKER_MEMORY
    return max(1, min(n_cores, memory // each))


class Engine:
    """Runs the tasks of one job. It starts a cluster, or connects to one, when first needed."""

    def __init__(self, job: Job, scheduler: Any, workers: int | None) -> None:
        self._job, self._scheduler, self._workers = job, scheduler, workers
        self._dask = require("distributed", "survey")
        self._resources = ExitStack()
        self._client: Any = None
        self._is_waiting = False

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def connect(self) -> Any:
        """Return the Dask client, and start or check the cluster on the first call."""
        if self._client is None:
            is_client = isinstance(self._scheduler, self._dask.Client)
            self._client = self._scheduler if is_client else self._new_client()
            if self._scheduler:
                self._check_workers()
        return self._client

    def _new_client(self) -> Any:
        target = self._scheduler or self._resources.enter_context(self._local_cluster())
        try:
            client = self._dask.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ClusterError(
                f"Cannot reach a Dask scheduler at {target!r}: {error}. Give the address that "
                "'dask scheduler' prints, or leave out scheduler (--scheduler)."
            ) from error
        return self._resources.enter_context(client)

    def _check_workers(self) -> None:
        """Refuse workers with another version of starclust. Later ones are checked by each task."""
        answers = self._client.run(pkgutil.resolve_name, _VERSION, on_error="return")
        for address, found in answers.items():
            # An OSError comes from a worker that has just left, which does not matter.
            if found != __version__ and not isinstance(found, OSError):
                raise _mismatch(f"the worker {address}", found)

    def _next(self, ended: "queue.Queue[Any]") -> Any:
        """Wait for the next future to end. Warn once if the user's cluster has no workers."""
        while True:
            with suppress(queue.Empty):
                return ended.get(timeout=_CHECK_SECONDS)
            if not self._scheduler or self._client.status != "running":
                continue
            with suppress(OSError):  # a lost connection ends every future
                was_waiting = self._is_waiting
                self._is_waiting = not self._client.nthreads()  # it has an entry for each worker
                if self._is_waiting and not was_waiting:
                    # A cluster that scales with demand may yet start some, so keep waiting.
                    address = self._client.scheduler.address
                    warn(
                        f"Waiting for workers: the scheduler at {address} has none. Start some "
                        f"with 'dask worker {address}', or stop and leave out --scheduler."
                    )

    @contextmanager
    def _local_cluster(self) -> Iterator[Any]:
        """Start a cluster that listens only on loopback. A single worker runs in this process."""
        memory = require("distributed.system", "survey").MEMORY_LIMIT
        workers = self._workers or default_workers(self._job.finder, thread_count(), memory)
        processes = _WORKER_PROCESS if workers > 1 else {"processes": False}
        with (
            _spawning(),
            self._dask.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                protocol="tcp",
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                memory_limit=0,  # results go to disk, so there is nothing that Dask could spill
                silence_logs=logging.CRITICAL,
                **processes,
            ) as cluster,
        ):
            yield cluster

    def attempt(
        self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], description: str
    ) -> Iterator[tuple[int, Any]]:
        """Call ``function(job, *task)``; yield each task's index and result or error as it ends."""
        if not tasks:
            return
        client = self.connect()
        pickled = require("cloudpickle", "survey").dumps

        # Send the job once, as the result of a task. Dask can make that again if the worker that
        # holds it dies, which it cannot do for scattered data.
        job = client.submit(bytes, pickled(self._job), pure=False)
        guarded = _version_guard()
        futures = {
            client.submit(guarded, job, pickled((_attempt, function, task)), pure=False): index
            for index, task in enumerate(tasks)
        }

        # Collect the outcomes. If the caller stops early, cancel the rest.
        ended: queue.Queue[Any] = queue.Queue()
        try:
            for future in futures:
                future.add_done_callback(ended.put)
            for _ in progress(range(len(futures)), description):
                future = self._next(ended)
                yield futures[future], self._outcome(future)
        finally:
            if client.status == "running":
                client.cancel(list(futures))

    def _outcome(self, future: Any) -> Any:
        """Return the result or the error of a task; raise only if the cluster is at fault."""
        try:
            version, outcome = future.result()
        except self._dask.KilledWorker:
            return InputError(
                "Every worker that tried it died, most likely for lack of memory. Use fewer "
                "workers (--workers) or smaller tiles (--tile-stars)."
            )
        except require("distributed.client", "survey").FutureCancelledError as error:
            raise ClusterError(
                "The connection to the Dask scheduler was lost. The same command resumes."
            ) from error
        if version != __version__:
            raise _mismatch("a worker", version)
        if isinstance(outcome, ClusterError):
            raise outcome
        return outcome

    def run(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        description: str,
        *,
        here: bool = False,
    ) -> list[Any]:
        """Return the results of some tasks in order, or raise the first error.

        With `here` they run in this process, which saves sending a table in memory to the workers.
        """
        if here:
            return [function(self._job, *task) for task in progress(tasks, description)]
        results: list[Any] = [None] * len(tasks)
        for index, outcome in self.attempt(function, tasks, description):
            if isinstance(outcome, Exception):
                raise outcome
            results[index] = outcome
        return results


@contextmanager
def _spawning() -> Iterator[None]:
    """Set this process up for starting workers, and afterwards put it back as it was."""
    script, environment = sys.modules["__main__"], dict(os.environ)
    settings: dict[str, Any] = {
        f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in _KEEP_FREED_MEMORY.items()
    }
    # New processes would import the user's script, which might start the survey again.
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        with require("dask.config", "survey").set(settings | _NO_WATCHING):
            yield
    finally:
        sys.modules["__main__"] = script
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
