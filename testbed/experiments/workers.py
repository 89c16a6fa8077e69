"""Running jobs on this machine's cores or on a Dask cluster. Either way a job's outcome is the same."""

import contextlib
import functools
import itertools
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from typing import Any, Protocol

from threadpoolctl import ThreadpoolController

import testbed
from testbed.common.errors import TestbedError, UsageError
from testbed.common.threads import cores
from testbed.estimators.plugins import load_plugin
from testbed.experiments.outcome import Outcome
from testbed.experiments.plan import Job
from testbed.experiments.recordings import replay
from testbed.experiments.simulation import simulate

CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 300  # for a cluster that has no worker, at the start or later
RESUME = "what was finished is kept, so the same command goes on from there"


class Workers(Protocol):
    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Outcome]]:
        """Each job with its outcome, as they finish."""


def run_job(job: Job, version: str = testbed.__version__) -> Outcome:
    if version != testbed.__version__:
        raise TestbedError(f"a worker has testbed {testbed.__version__}; install {version} there, as here")
    for plugin in job.setup.plugins:
        load_plugin(plugin)
    # Sums that are split among threads round differently, and the cores are busy with other jobs anyway.
    with _thread_pools().limit(limits=1):
        return simulate(job) if job.setup.air else replay(job)


@functools.cache
def _thread_pools() -> Any:
    return ThreadpoolController()  # finding them takes longer than a short job


@contextlib.contextmanager
def open_workers(count: int | None, scheduler: str | None, note: Callable[[str], None]) -> Iterator[Workers]:
    """`count` processes here (by default one per core), or else the cluster at `scheduler`."""
    if scheduler:
        with contextlib.closing(Cluster(scheduler, note)) as cluster:
            yield cluster
    elif (count := count or cores()) == 1:
        yield ThisProcess()
    else:
        with contextlib.closing(Processes(count)) as processes:
            yield processes


class ThisProcess:
    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Outcome]]:
        return ((job, run_job(job)) for job in jobs)


class Processes:
    def __init__(self, count: int) -> None:
        self._count = count
        self._others = set(multiprocessing.active_children())
        self._pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _end_with_parent)

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Outcome]]:
        waiting = iter(jobs)
        running: dict[Future[Outcome], Job] = {}
        try:
            while True:
                for job in itertools.islice(waiting, 2 * self._count - len(running)):
                    with _interrupts_held():
                        running[self._pool.submit(run_job, job)] = job
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        except BrokenExecutor:
            raise TestbedError(f"a worker died, perhaps for lack of memory (try fewer --workers); {RESUME}") from None

    def close(self) -> None:
        """Does not wait for running jobs, which may be long."""
        for process in set(multiprocessing.active_children()) - self._others:
            process.kill()
        self._pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """A process that is started in here never sees Ctrl-C, not even while it is still importing."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class Cluster:
    """The scheduler hands a lost worker's jobs to the others."""

    def __init__(self, address: str, note: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise TestbedError("--scheduler needs Dask; install it with: pip install 'dask[distributed]'") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its faults reach us as exceptions
        self._address, self._note = address, note
        try:
            self._client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (ValueError, TypeError):
            raise UsageError(f"cannot read the scheduler address '{address}'; write it like tcp://HOST:8786") from None
        except OSError:
            raise TestbedError(f"no Dask scheduler answers at {address}; start one with `dask scheduler`") from None

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Outcome]]:
        import distributed

        waiting = iter(jobs)
        running: dict[Any, Job] = {}
        try:
            while True:
                for job in itertools.islice(waiting, max(4 * self._threads() - len(running), 0)):
                    running[self._client.submit(run_job, job, testbed.__version__, pure=False)] = job
                if not running:
                    return
                with contextlib.suppress(TimeoutError), self._client.as_current():
                    distributed.wait(list(running), timeout=2, return_when="FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    yield running.pop(future), future.result()
        except distributed.KilledWorker:
            raise TestbedError(f"workers keep dying on one job; check their memory and testbed; {RESUME}") from None
        except (OSError, distributed.CancelledError, distributed.client.ClosedClientError):
            raise TestbedError(f"lost the Dask scheduler at {self._address}; {RESUME}") from None

    def _threads(self) -> int:
        if not self._client.nthreads():
            self._note(f"waiting for a worker to join {self._address}")
            try:
                self._client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
            except TimeoutError:
                raise TestbedError(f"the cluster has no worker; run `dask worker {self._address}`; {RESUME}") from None
        return max(int(sum(self._client.nthreads().values())), 1)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._client.close(timeout=CONNECT_SECONDS)
