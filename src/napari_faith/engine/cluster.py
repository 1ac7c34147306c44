"""The pool that runs a stage's tasks on a cluster of dask.distributed."""

import pickle
import time
import warnings
from collections.abc import Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from napari_faith import __version__
from napari_faith.engine.stages import ReadingStage, Stage, perform
from napari_faith.errors import FaithError, warn
from napari_faith.typing import Region, Sliceable, Voxels
from napari_faith.volume.arrays import is_dask, read

if TYPE_CHECKING:
    from distributed import Client, Future
    from distributed.deploy.cluster import Cluster

Scheduler: TypeAlias = "str | Client | Cluster"
Task: TypeAlias = "Future[object]"

_CONNECT_SECONDS = 10
#: How long a cluster may be without workers before the user is told what we are waiting for.
_PATIENCE_SECONDS = 30
_RESUME = "Run the same command again: segment and clean go on from their finished blocks."


@contextmanager
def connected(scheduler: Scheduler) -> Iterator["Client"]:
    """Give a client for an address, a cluster or a client. One that the caller made stays open."""
    try:
        import distributed
    except ImportError:
        raise FaithError("A cluster needs dask.distributed. Install it with: pip install distributed") from None
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise FaithError("The Dask client is closed. Connect a new one.")
        yield scheduler
        return
    if not (isinstance(scheduler, str) and scheduler.strip()) and not hasattr(scheduler, "scheduler_address"):
        raise FaithError(
            f"The scheduler must be an address such as tcp://host:8786 or a Dask client, not {scheduler!r}."
        )
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FaithError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). Check the address, and that it runs."
        ) from None
    try:
        yield client
    finally:
        client.close()


def capacity(client: "Client") -> tuple[int, int, int | None]:
    """Return the cluster's threads, the most that one process has, and the least memory that one may use."""
    threads = list(client.nthreads().values())
    limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
    return sum(threads), max(threads, default=1), min(filter(None, limits), default=None)


class ClusterPool:
    """At most `workers` tasks run at once, if that is given. The cluster's workers must see the `folder`."""

    def __init__(self, client: "Client", stage: Stage, workers: int | None, folder: Path) -> None:
        from distributed.protocol.pickle import dumps

        self._client, self._stage, self._workers, self._folder = client, stage, workers, folder
        self._threads = self._head_counts()
        if isinstance(stage, ReadingStage) and stage.source.is_sent:
            stage = replace(stage, source=replace(stage.source, array=None))
        # A task, unlike scattered data, is made again if the worker that holds it dies.
        self._shared = client.submit(bytes, dumps(stage), pure=False)

    def room(self) -> int:
        with self._explaining_failures():
            threads = next(self._threads)
        return self._workers or 2 * max(threads, 1)

    def submit(self, index: int) -> "Task":
        stage, piece = self._stage, None
        with self._explaining_failures():
            if isinstance(stage, ReadingStage) and stage.source.is_sent and stage.source.array is not None:
                piece = self._piece(stage.source.array, stage.needed(index))
            return self._client.submit(_perform, self._shared, index, piece, __version__, str(self._folder), pure=False)

    def wait(self, tasks: Collection["Task"], seconds: float) -> Iterator[tuple["Task", object]]:
        # It polls, since `distributed.wait` works only with the default client, which ours need not be.
        deadline = time.monotonic() + seconds
        while not (done := [task for task in tasks if task.done()]) and time.monotonic() < deadline:
            time.sleep(0.005)
        good = [task for task in done if task.status == "finished"]
        for some in (good, list(set(done).difference(good))):
            with self._explaining_failures():
                results = self._client.gather(some)
            yield from zip(some, results, strict=True)

    def stop(self, tasks: Collection["Task"]) -> list[tuple["Task", object]]:
        self._shared.release()
        for task in tasks:
            task.release()
        return []

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        try:
            yield
        except KilledWorker:
            raise OSError(
                f"Workers keep dying on one block, perhaps for lack of memory: lower the limit. {_RESUME}"
            ) from None
        except (CancelledError, OSError) as error:
            if self._client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
                raise
            raise ConnectionError(f"The connection to the Dask scheduler was lost. {_RESUME}") from error

    def _head_counts(self) -> Iterator[int]:
        """Yield the number of the cluster's threads, counted again every few seconds, as clusters grow and shrink."""
        staffed = time.monotonic()
        while True:
            threads, counted = sum(self._client.nthreads().values()), time.monotonic()
            if threads:
                staffed = counted
            elif counted > staffed + _PATIENCE_SECONDS:
                warn("The cluster has no workers. Waiting for some to join.")
                staffed = np.inf
            while time.monotonic() < counted + 2:
                yield threads

    def _piece(self, scan: Sliceable, region: Region) -> object:
        if is_dask(scan):
            return self._client.compute(scan[region])
        piece = np.ascontiguousarray(read(scan, region))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(np.asarray, piece, pure=False)


@lru_cache(1)
def _unpack(stage: bytes) -> Stage:
    unpacked: Stage = pickle.loads(stage)
    return unpacked


def _perform(packed: bytes, index: int, piece: Voxels | None, version: str, folder: str) -> object:
    """Every task checks its worker, since they join at any time, and before it unpickles what another version wrote."""
    if version != __version__:
        raise FaithError(f"A worker has napari-faith {__version__}, not {version}. Install the same everywhere.")
    if not Path(folder).is_dir():
        raise FaithError(f"A worker cannot see {folder}. Put the scan and the output on a disk that all workers share.")
    stage = _unpack(packed)
    if piece is not None and isinstance(stage, ReadingStage):
        stage = replace(stage, source=replace(stage.source, array=piece, held=stage.needed(index)))
    return perform(stage, index, lambda: None)
