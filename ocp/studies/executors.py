"""Run batches here, on local processes or on a Dask cluster, and outlive a dead worker."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

from ocp.core.errors import InputError
from ocp.studies.batches import Batch, Outcome, run

_DIED = Outcome({"status": "failed", "value": None, "reason": "the worker died on this case"})


class Pool(NamedTuple):
    """`executor()` gives a working executor, a new one if the last has broken."""

    executor: Callable[[], Executor]
    size: int
    deaths: tuple[type[BaseException], ...] = ()


class _Here(Executor):
    def submit(
        self, function: Callable[..., Any], /, *arguments: Any, **options: Any
    ) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **options))
        return future


@contextmanager
def pool_for(workers: int, scheduler: str | None) -> Iterator[Pool]:
    if scheduler:
        with _cluster(scheduler) as pool:
            yield pool
    elif workers == 1:
        yield Pool(_Here, 1)
    else:
        with _processes(workers) as pool:
            yield pool


@contextmanager
def _processes(workers: int) -> Iterator[Pool]:
    import loky

    def executor() -> Executor:
        single = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
        return loky.get_reusable_executor(
            workers, timeout=10, initializer=_ignore_ctrl_c, env=single
        )

    try:
        yield Pool(executor, 2 * workers, (loky.BrokenProcessPool,))
    finally:
        executor().shutdown(wait=True, kill_workers=True)  # type: ignore[call-arg]


def _ignore_ctrl_c() -> None:
    """The terminal signals every process, but only the main one should answer."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("it needs Dask: install ocp with the extra [dask]", "scheduler") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error})", "scheduler") from None
    with client:
        threads = sum(client.nthreads().values())
        yield Pool(lambda: client.get_executor(pure=False), 2 * max(threads, 2), (KilledWorker,))


def outcomes(pool: Pool, batches: Iterable[Batch]) -> Iterator[tuple[Batch, list[Outcome]]]:
    """Each batch with its outcomes, as they arrive. Only a few are under way at a time."""
    waiting, running = iter(batches), dict[Future[list[Outcome]], Batch]()
    while True:
        suspects: deque[Batch] = deque()
        while len(running) < pool.size and (batch := next(waiting, None)):
            try:
                running[pool.executor().submit(run, batch)] = batch
            except pool.deaths:
                suspects.append(batch)
        if not (running or suspects):
            return
        done = wait(running, return_when=FIRST_COMPLETED).done
        if any(isinstance(future.exception(), pool.deaths) for future in done):
            done = wait(running).done
        for future in done:
            batch = running.pop(future)
            if isinstance(future.exception(), pool.deaths):
                suspects.append(batch)
            else:
                yield batch, future.result()
        yield from _one_at_a_time(pool, suspects)


def _one_at_a_time(pool: Pool, suspects: deque[Batch]) -> Iterator[tuple[Batch, list[Outcome]]]:
    """A death takes innocent batches with it. Run each alone, then case by case, to find the cause."""
    while suspects:
        batch = suspects.popleft()
        try:
            yield batch, pool.executor().submit(run, batch).result()
        except pool.deaths:
            if len(batch.indices) == 1:
                yield batch, [_DIED]
            else:
                suspects.extend(batch.alone(k) for k in range(len(batch.indices)))
