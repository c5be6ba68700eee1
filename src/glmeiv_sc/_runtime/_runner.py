"""Running independent tasks on threads or a cluster, with a progress bar and a prompt stop on Ctrl-C."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from tqdm import tqdm

from .._limits import core_limit
from .._messages import logger
from ._blas import one_blas_thread
from ._cluster import check_client, on_cluster
from ._tasks import Result, Task, Work, stop_on

_STAGE_FORMAT = "{desc} [{elapsed}]"
_ESTIMATE_FORMAT = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}, about {remaining} left]"
#: Each thread has this many tasks drawn ahead, so that it never waits for one.
_TASKS_PER_THREAD = 3


def count_workers(n_jobs: int | None) -> int:
    """As in joblib, -1 is all cores, and -2 all but one."""
    if n_jobs is None:
        return core_limit()
    if n_jobs == 0 or n_jobs != int(n_jobs):
        raise ValueError(f"`n_jobs` must be a number of threads, or -1 or None for all cores, not {n_jobs!r}.")
    if n_jobs > 0:
        return int(n_jobs)
    return max(core_limit() + 1 + int(n_jobs), 1)


@dataclass
class Runner:
    """Where a run's tasks are done, where their results are kept, and how its progress is shown."""

    n_jobs: int | None = None
    #: None shows a bar in a terminal or a notebook.
    progress: bool | None = None
    #: A `dask.distributed.Client`, which then does the work in place of threads.
    client: Any = None
    #: What loads and saves the tasks' results by name.
    checkpoint: Any = None
    #: What keeps the work that all shards of a run share.
    shared: Any = None
    #: The bar of a whole run.
    bar: Any = None

    def __post_init__(self) -> None:
        self.n_workers = count_workers(self.n_jobs)
        if self.client is not None:
            check_client(self.client)

    def within(self, stage: str) -> "Runner":
        """The runner for a further stage of the run, whose tasks have the same names."""
        checkpoint = self.checkpoint.within(stage) if self.checkpoint else None
        shared = self.shared.within(stage) if self.shared else None
        return replace(self, checkpoint=checkpoint, shared=shared)

    def once(self, name: str, compute: Callable[[], Result]) -> Result:
        """The result of a step that does not depend on the pairs, and so is done by only one of the shards."""
        return self.shared.once(name, compute) if self.shared else compute()

    def _new_bar(self, **look: Any) -> tqdm:
        interactive = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        show = interactive if self.progress is None else self.progress
        return tqdm(disable=not show, delay=0 if self.progress else 2, leave=False, **look)

    @contextmanager
    def whole_run(self) -> Iterator["Runner"]:
        """A runner with one bar, which names each stage, and gives an estimate once `expect` has been called."""
        with self._new_bar(bar_format=_STAGE_FORMAT, smoothing=0.05, miniters=0) as bar:
            yield replace(self, bar=bar)

    def begin(self, stage: str) -> None:
        if self.bar is not None:
            self.bar.set_description_str(stage, refresh=False)
            self.bar.update(0)

    def expect(self, work: float) -> None:
        if self.bar is not None and not self.bar.total:
            self.bar.total = work
            self.bar.bar_format = _ESTIMATE_FORMAT
            # The stages before this one must not count against the speed.
            self.bar.last_print_t = time.time()

    def skip(self, work: float) -> None:
        """Take off the work that a checkpoint has spared, which must not count as speed."""
        if self.bar is not None and self.bar.total:
            self.bar.total = max(self.bar.total - work, self.bar.n, 1e-9)

    def recall(self, names: Iterable[str]) -> Iterator[tuple[str, Result]]:
        """The named results that the checkpoint has."""
        if not self.checkpoint:
            return
        n_resumed = 0
        for name in names:
            result = self.checkpoint.load(name)
            if result is not None:
                n_resumed += 1
                yield name, result
        if n_resumed:
            logger.info(f"Resumed {n_resumed:,} finished chunks from the checkpoint.")

    def map(
        self, function: Work, shared: Any, tasks: Iterable[Task], total: int, unit: str
    ) -> Iterator[tuple[str, Result]]:
        """Yield each task's name and `function(shared, payload)`, in any order. Tasks are drawn as needed."""
        is_expected = self.bar is not None and self.bar.total
        progress = nullcontext(self.bar) if is_expected else self._new_bar(total=total, unit=f" {unit}")
        with progress as bar:
            for task, result in self._execute(function, shared, tasks, min(self.n_workers, total)):
                if self.checkpoint:
                    self.checkpoint.save(task.name, result)
                bar.update(min(task.size, bar.total - bar.n))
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
    pool = ThreadPoolExecutor(n_workers, thread_name_prefix="glmeiv", initializer=stop_on, initargs=(stop,))
    running: dict[Future[Result], Task] = {}
    try:
        while True:
            for task in islice(tasks, _TASKS_PER_THREAD * n_workers - len(running)):
                running[pool.submit(function, shared, task.payload)] = task
            if not running:
                return
            # The timeout lets Windows deliver Ctrl-C.
            for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
