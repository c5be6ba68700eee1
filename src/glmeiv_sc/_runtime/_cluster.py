"""Running tasks on a Dask cluster. Workers get what is shared once, and each block of counts once."""

import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from .._messages import logger
from ._blas import one_blas_thread
from ._tasks import Result, Task, Work

_ATTEMPTS = 4
_unpacked: dict[str, Any] = {}
_lock = threading.Lock()


def check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("scatter", "submit", "nthreads")):
        raise TypeError(
            f"`client` must be a dask.distributed.Client, not {type(client).__name__}. "
            "Install the `dask` extra, and pass `Client(address)`."
        )


def summon_worker(client: Any) -> Any:
    """Wait for one. An adaptive cluster starts a worker only for a task, and keeps it while the result is held."""
    if not client.nthreads():
        logger.info("Waiting for the cluster's first worker.")
    future = client.submit(int, pure=False)
    future.result()
    return future


def _work(function: Work, run: str, shared: bytes, payload: bytes, *needs: Any) -> Result:
    with _lock:
        if run not in _unpacked:
            _unpacked.clear()
            _unpacked[run] = pickle.loads(shared)
        own = _unpacked[run]
    with one_blas_thread():
        given = pickle.loads(payload)
        return function(own, given(*needs) if needs else given)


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
    """A task that is lost with its worker is sent again."""
    from distributed import KilledWorker, as_completed

    held = [summon_worker(client)]
    run, common = uuid.uuid4().hex, _scatter(client, shared, broadcast=True)
    running: dict[Any, tuple[Task, int]] = {}
    finished = as_completed(loop=client.loop)

    def submit(task: Task, attempt: int) -> None:
        nonlocal common
        if common.status != "finished":
            held.append(summon_worker(client))
            common = _scatter(client, shared, broadcast=True)
        future = client.submit(_work, function, run, common, _scatter(client, task.payload), *task.needs, pure=False)
        running[future] = task, attempt
        finished.add(future)

    try:
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1)
            while len(running) < room and (task := next(tasks, None)) is not None:
                submit(task, 1)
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
                held.append(summon_worker(client))
                submit(task, attempt + 1)
            else:
                yield task, result
    finally:
        client.cancel([*running, common, *held])
