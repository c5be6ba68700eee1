"""Running tasks on a Dask cluster. Workers get what is shared once, and each block of counts once."""

import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

from .._messages import logger
from ._blas import one_blas_thread
from ._tasks import Result, Task, Work

_ATTEMPTS = 4
#: Each of the cluster's threads has this many tasks sent ahead, so that it never waits for one.
_TASKS_PER_THREAD = 2
_shared_by_run: dict[str, Any] = {}
_lock = threading.Lock()


def check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("scatter", "submit", "nthreads")):
        raise TypeError(
            f"`client` must be a dask.distributed.Client, not {type(client).__name__}. "
            "Install the `dask` extra, and pass `Client(address)`."
        )


def summon_worker(client: Any) -> Any:
    """Wait for a worker. An adaptive cluster starts one only for a task, and keeps it while the result is held."""
    if not client.nthreads():
        logger.info("Waiting for the cluster's first worker.")
    future = client.submit(int, pure=False)
    future.result()
    return future


def _work(function: Work, run: str, packed_shared: bytes, packed_payload: bytes, *needs: Any) -> Result:
    """Run a task on a worker, which unpacks what a run's tasks share only once."""
    with _lock:
        if run not in _shared_by_run:
            _shared_by_run.clear()
            _shared_by_run[run] = pickle.loads(packed_shared)
        shared = _shared_by_run[run]
    with one_blas_thread():
        payload = pickle.loads(packed_payload)
        return function(shared, payload(*needs) if needs else payload)


def _scatter(client: Any, value: Any, **options: Any) -> Any:
    # As plain bytes, since Dask's own decoding gives read-only arrays, which the kernels are not compiled for.
    content = [pickle.dumps(value, protocol=4)]
    for pause in range(1, _ATTEMPTS):
        try:
            return client.scatter(content, hash=False, **options)[0]
        except OSError:
            # The chosen worker has died, and the scheduler has yet to notice.
            time.sleep(pause)
    return client.scatter(content, hash=False, **options)[0]


def on_cluster(client: Any, function: Work, shared: Any, tasks: Iterator[Task]) -> Iterator[tuple[Task, Result]]:
    """Yield each task with its result, in any order. A task that is lost with its worker is sent again."""
    from distributed import KilledWorker, as_completed

    reservations = [summon_worker(client)]
    run = uuid.uuid4().hex
    common = _scatter(client, shared, broadcast=True)
    running: dict[Any, tuple[Task, int]] = {}
    finished = as_completed(loop=client.loop)

    def submit(task: Task, attempt: int) -> None:
        nonlocal common
        if common.status != "finished":
            reservations.append(summon_worker(client))
            common = _scatter(client, shared, broadcast=True)
        payload = _scatter(client, task.payload)
        future = client.submit(_work, function, run, common, payload, *task.needs, pure=False)
        running[future] = task, attempt
        finished.add(future)

    try:
        while True:
            n_threads = max(sum(client.nthreads().values()), 1)
            room = max(_TASKS_PER_THREAD * n_threads - len(running), 0)
            for task in islice(tasks, room):
                submit(task, attempt=1)
            if not running:
                return
            future = next(finished)
            task, attempt = running.pop(future)
            try:
                result = future.result()
            except (CancelledError, KilledWorker) as error:
                if attempt == _ATTEMPTS:
                    raise RuntimeError(
                        f"Workers died {attempt} times on {task.name}. Give them more memory; with `checkpoint=`, "
                        "a new run keeps what has finished."
                    ) from error
                logger.warning(f"A worker was lost, so {task.name} is sent again.")
                reservations.append(summon_worker(client))
                submit(task, attempt + 1)
            else:
                yield task, result
    finally:
        client.cancel([*running, common, *reservations])
