"""Running independent tasks on threads or a cluster, with a progress bar and a prompt stop on Ctrl-C."""

import sys
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from tqdm import tqdm

from .._limits import core_limit
from .._messages import logger
from ._blas import one_blas_thread
from ._cluster import check_client, on_cluster
from ._tasks import Result, Task, Work, stop_on


def count_workers(n_jobs: int | None) -> int:
    cores = core_limit()
    if n_jobs is None:
        return cores
    if n_jobs == 0 or n_jobs != int(n_jobs):
        raise ValueError(f"`n_jobs` must be a number of threads, or -1 or None for all cores, not {n_jobs!r}.")
    return int(n_jobs if n_jobs > 0 else max(cores + 1 + n_jobs, 1))


@dataclass
class Runner:
    n_jobs: int | None = None
    #: None shows a bar in a terminal or a notebook.
    progress: bool | None = None
    #: A `dask.distributed.Client`, which then does the work in place of threads.
    client: Any = None
    #: What loads and saves the tasks' results by name.
    checkpoint: Any = None

    def __post_init__(self) -> None:
        self.n_workers = count_workers(self.n_jobs)
        if self.client is not None:
            check_client(self.client)

    def within(self, stage: str) -> "Runner":
        """For a further stage of the run, whose tasks have the same names."""
        return replace(self, checkpoint=self.checkpoint and self.checkpoint.within(stage))

    def recall(self, names: Iterable[str]) -> Iterator[tuple[str, Result]]:
        """The named results that the checkpoint has."""
        n_found = 0
        for name in names:
            if self.checkpoint and (result := self.checkpoint.load(name)) is not None:
                n_found += 1
                yield name, result
        if n_found:
            logger.info(f"Resumed {n_found:,} finished chunks from the checkpoint.")

    def map(
        self, function: Work, shared: Any, tasks: Iterable[Task], total: int, unit: str
    ) -> Iterator[tuple[str, Result]]:
        """Yield each task's name and `function(shared, payload)`, in any order. Tasks are drawn as needed."""
        interactive = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        show = interactive if self.progress is None else self.progress
        with tqdm(total=total, unit=f" {unit}", disable=not show, delay=0 if self.progress else 2, leave=False) as bar:
            for task, result in self._execute(function, shared, tasks, min(self.n_workers, total)):
                if self.checkpoint:
                    self.checkpoint.save(task.name, result)
                bar.update(task.size)
                yield task.name, result

    def _execute(
        self, function: Work, shared: Any, tasks: Iterable[Task], n_workers: int
    ) -> Iterator[tuple[Task, Result]]:
        with one_blas_thread():
            if self.client is not None and n_workers:
                # The first task runs here, so that workers on the same disk find its kernels compiled.
                tasks = iter(tasks)
                yield from ((task, function(shared, task.here())) for task in islice(tasks, 1))
                yield from on_cluster(self.client, function, shared, tasks)
            elif n_workers <= 1:
                yield from ((task, function(shared, task.payload)) for task in tasks)
            else:
                yield from _on_threads(function, shared, iter(tasks), n_workers)


def _on_threads(function: Work, shared: Any, tasks: Iterator[Task], n_workers: int) -> Iterator[tuple[Task, Result]]:
    stop = threading.Event()
    pool = ThreadPoolExecutor(n_workers, "glmeiv", stop_on, (stop,))
    running: dict[Future[Result], Task] = {}
    try:
        while True:
            while len(running) < 3 * n_workers and (task := next(tasks, None)) is not None:
                running[pool.submit(function, shared, task.payload)] = task
            if not running:
                return
            # The timeout lets Windows deliver Ctrl-C.
            for future in wait(running, 0.5, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
