"""Running a stage's tasks on dask.distributed, a bounded number at a time."""

import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from napari_faith import __version__
from napari_faith.errors import FaithError, warn
from napari_faith.run.blocks.stages import Stage, Tally, ThresholdStage, perform
from napari_faith.run.executors.threads import PULSE
from napari_faith.typing import Region, Sliceable, Voxels
from napari_faith.volume.arrays import is_dask, read

if TYPE_CHECKING:
    from distributed import Client, Future
    from distributed.deploy.cluster import Cluster

Scheduler: TypeAlias = "str | Client | Cluster"
Task: TypeAlias = "Future[tuple[int, ...]]"

_CONNECT_SECONDS = 10
#: How long a cluster may be without workers before the user is told what we are waiting for.
_PATIENCE_SECONDS = 30
_RESUME = "The finished blocks are kept: run the same command again to resume."


@contextmanager
def connected(scheduler: Scheduler) -> Iterator["Client"]:
    """A client for an address, a cluster or a client. One that the caller made stays open."""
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
    """The cluster's threads, the most that one process has, and the least memory that one may use."""
    threads = list(client.nthreads().values())
    limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
    return sum(threads), max(threads, default=1), min(filter(None, limits), default=None)


@dataclass(frozen=True)
class ClusterExecutor:
    client: "Client"
    #: At most this many tasks run at once, if given.
    workers: int | None
    #: Workers must see this folder.
    folder: Path
    #: Whether the scan has no file that workers could open, so that each task brings its piece.
    send_pieces: bool

    def run(
        self,
        stage: Stage,
        blocks: Iterable[int],
        finished: Callable[[int, Tally], None],
        pulse: Callable[[], None],
    ) -> None:
        import distributed
        from distributed.comm.core import CommClosedError
        from distributed.protocol.pickle import dumps

        scan = None
        if self.send_pieces and isinstance(stage, ThresholdStage):
            scan, stage = stage.source.array, replace(stage, source=replace(stage.source, array=None))
        # A task, unlike scattered data, is made again if the worker that holds it dies.
        shared = self.client.submit(bytes, dumps(stage), pure=False)

        def submit(index: int) -> "Task":
            piece: object = None
            if scan is not None and isinstance(stage, ThresholdStage):
                piece = self._piece(scan, stage.needed(index))
            return self.client.submit(_perform, shared, index, piece, __version__, str(self.folder), pure=False)

        waiting = iter(blocks)
        running: dict[Task, int] = {}
        head_counts = self._head_counts()
        try:
            while True:
                threads = next(head_counts)
                room = (self.workers or 2 * max(threads, 1)) - len(running)
                running.update((submit(index), index) for index in islice(waiting, max(room, 0)))
                if not running:
                    return
                done = _wait_for_some(running)
                # Those that succeeded are noted before an error among the rest ends the run.
                good = [future for future in done if future.status == "finished"]
                for futures in (good, list(set(done).difference(good))):
                    for future, tally in zip(futures, self.client.gather(futures), strict=True):
                        finished(running.pop(future), Tally(*tally))
                pulse()
        except distributed.KilledWorker:
            raise OSError(
                f"Workers keep dying on one block, perhaps for lack of memory: lower the limit. {_RESUME}"
            ) from None
        except (CancelledError, OSError) as error:
            if self.client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
                raise
            raise ConnectionError(f"The connection to the Dask scheduler was lost. {_RESUME}") from error
        finally:
            shared.release()
            for future in running:
                future.release()

    def _head_counts(self) -> Iterator[int]:
        """The cluster's threads, counted again every few seconds, as clusters grow and shrink."""
        staffed = time.monotonic()
        while True:
            threads, counted = sum(self.client.nthreads().values()), time.monotonic()
            if threads:
                staffed = counted
            elif counted > staffed + _PATIENCE_SECONDS:
                warn("The cluster has no workers. Waiting for some to join.")
                staffed = np.inf
            while time.monotonic() < counted + 2:
                yield threads

    def _piece(self, scan: Sliceable, region: Region) -> object:
        if is_dask(scan):
            return self.client.compute(scan[region])
        piece = np.ascontiguousarray(read(scan, region))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(np.asarray, piece, pure=False)


def _wait_for_some(futures: Iterable["Task"]) -> list["Task"]:
    """Polls, since `distributed.wait` works only with the default client, which ours need not be."""
    deadline = time.monotonic() + PULSE
    while not (done := [future for future in futures if future.done()]) and time.monotonic() < deadline:
        time.sleep(0.005)
    return done


@lru_cache(1)
def _unpack(stage: bytes) -> Stage:
    unpacked: Stage = pickle.loads(stage)
    return unpacked


def _perform(packed: bytes, index: int, piece: Voxels | None, version: str, folder: str) -> tuple[int, ...]:
    """Every task checks its worker, since they join at any time, and before it unpickles what another version wrote."""
    if version != __version__:
        raise FaithError(f"A worker has napari-faith {__version__}, not {version}. Install the same everywhere.")
    if not Path(folder).is_dir():
        raise FaithError(f"A worker cannot see {folder}. Put the scan and the output on a disk that all workers share.")
    stage = _unpack(packed)
    if piece is not None and isinstance(stage, ThresholdStage):
        stage = replace(stage, source=replace(stage.source, array=piece, held=stage.needed(index)))
    return tuple(perform(stage, index, lambda: None))
