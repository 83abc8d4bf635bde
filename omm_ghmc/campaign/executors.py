"""Where windows run: in this process, in local workers, or on Dask."""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import cloudpickle

from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS, available_cores
from omm_ghmc.support.errors import GHMCError, warn

from .windows.records import Inputs, WorkerSetup
from .windows.tasks import release
from .windows.walkers import DEVICE_VARIABLE

if TYPE_CHECKING:
    import loky

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_THREAD_VARIABLES = ("OPENMM_CPU_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_DASK_ERRORS_OF_LOSS = ("KilledWorker", "CommClosedError")  # by name, since Dask need not be installed


class InProcess(Executor):
    """Runs each task at once, in the calling thread."""

    def submit(
        self, function: Callable[Parameters, Result], /, *arguments: Parameters.args, **keywords: Parameters.kwargs
    ) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(function(*arguments, **keywords))
        except Exception as error:
            future.set_exception(error)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        release()


class LocalWorkers(Executor):
    """Processes that each run one task at a time. One that crashes is replaced, and takes only its own task down.

    loky starts them afresh without importing the user's script, which therefore needs no __main__ guard. With
    `fork` they are copies of this process, and so have what cannot be sent to them.
    """

    def __init__(self, count: int, gpus: Sequence[int], fork: bool = False) -> None:
        self._fork = fork
        threads = str(max(1, available_cores() // count))
        self._environments = [dict.fromkeys(_THREAD_VARIABLES, threads) for _ in range(count)]
        if gpus:
            for worker, environment in enumerate(self._environments):
                environment[DEVICE_VARIABLE] = str(gpus[worker % len(gpus)])
        self._pools = [self._start(worker) for worker in range(count)]
        self._tasks: list[Future[Any] | None] = [None] * count

    def _start(self, worker: int) -> "loky.ProcessPoolExecutor":
        """Return a pool of one process, with that worker's environment."""
        import loky

        environment = self._environments[worker]
        arguments = (os.getpid(), environment)
        if self._fork:
            context = multiprocessing.get_context("fork")
            return loky.ProcessPoolExecutor(1, context=context, initializer=_initialise_fork, initargs=arguments)
        return loky.ProcessPoolExecutor(1, initializer=_initialise_worker, initargs=arguments, env=environment)

    def _is_busy(self, worker: int) -> bool:
        task = self._tasks[worker]
        return task is not None and not task.done()

    def submit(
        self, function: Callable[Parameters, Result], /, *arguments: Parameters.args, **keywords: Parameters.kwargs
    ) -> Future[Result]:
        """Give a task to an idle worker. The caller must see to it that there is one."""
        worker = next(worker for worker in range(len(self._pools)) if not self._is_busy(worker))
        with _garbage_collection_paused():  # a pool forks at its first task
            try:
                future = self._pools[worker].submit(function, *arguments, **keywords)
            except BrokenExecutor:
                self._pools[worker] = self._start(worker)
                future = self._pools[worker].submit(function, *arguments, **keywords)
        self._tasks[worker] = future
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End all workers, without waiting for the tasks under way."""
        for worker, pool in enumerate(self._pools):
            pool.shutdown(wait=True, kill_workers=self._is_busy(worker))


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _initialise_fork(parent: int, environment: dict[str, str]) -> None:
    """Never collect the parent's garbage: to free a Context is to wait for its threads, which a fork does not have."""
    gc.freeze()
    gc.enable()
    _initialise_worker(parent, environment)


def _initialise_worker(parent: int, environment: dict[str, str]) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(environment)

    def exit_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=exit_with_parent, daemon=True).start()


def _needs_fork(inputs: Inputs) -> bool:
    """Return whether the System has a PythonForce that cannot be sent to another process."""
    of_surrogate = inputs.surrogate[1] if inputs.surrogate else None
    return any(forces is not None and forces.parcel is None for forces in (inputs.python_forces, of_surrogate))


def usable_workers(wanted: int, inputs: Inputs, platform: str) -> int:
    """Return how many local workers can run this System, with a warning if that is fewer than `wanted`."""
    can_fork = sys.platform == "linux" and platform not in GPU_PLATFORMS
    if wanted > 1 and _needs_fork(inputs) and not can_fork:
        warn(
            "A PythonForce made from a lambda or a closure cannot reach other processes here, so this run uses one. "
            "Define its function with def, at the top level of the script."
        )
        return 1
    return wanted


def local_executor(workers: int, gpus: Sequence[int], inputs: Inputs) -> Executor:
    """Return an executor on this machine. One worker with no GPU of its own is this process."""
    if workers > 1 or gpus:
        return LocalWorkers(workers, gpus, _needs_fork(inputs))
    return InProcess()


def shared_with(executor: Executor, setup: WorkerSetup) -> WorkerSetup:
    """Return what to submit in place of the setup.

    On Dask that is a future, which arrives as the setup. Dask sends a task's result to each worker once, and can make
    it again.
    """
    client = getattr(executor, "_client", None)
    if client is not None and hasattr(client, "scatter"):
        return client.submit(pickle.loads, cloudpickle.dumps(setup), pure=False)
    return setup


def was_lost(error: BaseException) -> bool:
    """Return whether a task failed because its worker went away."""
    return isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ in _DASK_ERRORS_OF_LOSS


def describe_failure(error: BaseException) -> str:
    """Return why a window failed, in words for the user."""
    if was_lost(error):
        return (
            f"its worker was lost, or the connection to the cluster ({type(error).__name__}). A worker that reaches "
            "its time or memory limit is the usual cause; its own log will say."
        )
    if isinstance(error, GHMCError):
        return str(error)
    return f"{type(error).__name__}: {error}"


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """Connect to the Dask scheduler at this address, and yield an executor on it."""
    try:
        from distributed import Client
    except ImportError:
        raise GHMCError("--scheduler needs Dask. In the project's folder, run: pip install '.[dask]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GHMCError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Start one, or check the address."
        ) from None
    with client:
        yield client.get_executor(pure=False)
