"""The one loop that works through blocks, on threads or on a cluster, within a limit on memory."""

import math
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from napari_faith.engine import cluster
from napari_faith.engine.layout import (
    CLEAN_UP_BYTES_PER_VOXEL,
    Grid,
    Layout,
    ReadCost,
    WindowReader,
    choose_layout,
    choose_window,
)
from napari_faith.engine.stages import Checkpoint, ReadingStage, ReduceStage, Stage, perform
from napari_faith.errors import FaithError
from napari_faith.inputs.values import memory_bytes, worker_count
from napari_faith.system.memory import BufferPool
from napari_faith.system.resources import available_cpus, available_memory
from napari_faith.typing import Progress
from napari_faith.volume import Volume
from napari_faith.volume.arrays import is_dask
from napari_faith.volume.regions import whole

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
#: Gets the number of a block and what its task returned.
Finished = Callable[[int, Any], object]

#: What Python, the libraries, the compiled kernels and the readers' cache take in each process.
BASE_BYTES = 300 * 2**20
#: For each worker to read into, where no halo makes larger blocks worth their memory.
_REDUCING_BYTES = 2**27
#: Seconds between chances for the caller to stop a run while no block finishes.
_PULSE = 0.25


@dataclass(frozen=True)
class Conditions:
    """The conditions of a run change no result, so all may differ when it resumes."""

    workers: int | None = None
    scheduler: "cluster.Scheduler | None" = None
    memory_limit: int | str | None = None
    progress: Progress | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        worker_count(self.workers), memory_bytes(self.memory_limit)
        if self.progress is not None and not callable(self.progress):
            raise FaithError(f"progress must be a function of (done, total), not {self.progress!r}.")

    @contextmanager
    def connected(self) -> Iterator["Driver"]:
        workers, limit = worker_count(self.workers), memory_bytes(self.memory_limit)
        if self.scheduler is None:
            yield Driver.local(workers, limit)
            return
        with cluster.connected(self.scheduler) as client:
            everywhere, threads, memory = cluster.capacity(client)
            count = workers or max(everywhere, 1)
            yield Driver(count, min(threads, count), limit or (memory or 2**32) // 2, workers, limit, client)


@dataclass(frozen=True)
class Driver:
    """A driver cuts work into blocks that fit the machine or the cluster, and runs them."""

    #: Tasks that run at once, in all and in one process, and the bytes for one process.
    workers: int
    threads: int
    memory: int
    #: What the user chose of these, if anything.
    chosen_workers: int | None
    chosen_memory: int | None
    client: "Client | None" = None
    #: A cluster's workers must see this folder.
    folder: Path = Path()

    @classmethod
    def local(cls, workers: int | None = None, memory_limit: int | None = None) -> "Driver":
        count = workers or available_cpus()
        return cls(count, count, memory_limit or available_memory() // 2, workers, memory_limit)

    def budget(self, most: int | None = None) -> int:
        """Return the bytes that each thread may take."""
        return min(max(self.memory - BASE_BYTES, 0) // self.threads, most or self.memory)

    def sends(self, volume: Volume) -> bool:
        """Tell whether each task must bring its piece of a volume, as workers have no file to open."""
        return bool(self.client) and (is_dask(volume.array) or not (volume.files or hasattr(volume.array, "store")))

    def layout(self, volume: Volume, cost: ReadCost, most: int | None = None) -> Layout:
        return choose_layout(cost, workers=self.workers, budget=self.budget(most), whole_blocks=self.sends(volume))

    def reader(self, volume: Volume, cost: ReadCost, layout: Layout, most: int | None = None) -> WindowReader:
        window = choose_window(cost, layout, budget=self.budget(most))
        return WindowReader(volume.array, whole(volume.shape), cost, window, self.sends(volume))

    def reducing(self, name: str, volume: Volume) -> ReduceStage:
        """Plan one reading of a volume. The caller gives the stage its `measure`, once it knows the chunks."""
        layout = self.layout(volume, cost := ReadCost.of(volume.array), _REDUCING_BYTES)
        source = self.reader(volume, cost, layout, _REDUCING_BYTES)
        memory = cost.memory(source.window, layout.chunk) + CLEAN_UP_BYTES_PER_VOXEL * math.prod(layout.chunk)
        return ReduceStage(name, Grid(volume.shape, layout.block), memory, source, layout.chunk, lambda *_: None)

    def check(self, stages: Iterable[Stage]) -> None:
        """Refuse a memory limit that leaves no room for one task of each stage."""
        need = BASE_BYTES + max(stage.memory for stage in stages)
        if self.chosen_memory and self.memory < need:
            raise FaithError(
                f"A memory limit of {self.memory / 2**20:,.0f} MiB is too low for this scan. "
                f"Allow at least {math.ceil(need / 2**20)}MiB."
            )

    def run(
        self,
        stage: Stage,
        finished: Finished = lambda *_: None,
        pulse: Checkpoint = lambda: None,
        *,
        blocks: Iterable[int] | None = None,
        in_order: bool = False,
    ) -> None:
        """Run all blocks of a stage, or those given. `finished` and `pulse` are called on this thread, and may raise.

        With `in_order`, results come in the order of their blocks, and only a few are held at any time.
        """
        room = (self.memory - BASE_BYTES) // max(stage.memory, 1)
        threads, readers = max(min(self.threads, room), 1), 0
        pool: _ThreadPool | cluster.ClusterPool
        if self.client:
            # The scheduler places the tasks, so only their total can keep a process within its memory.
            most = self.chosen_workers if threads == self.threads else threads
            pool = cluster.ClusterPool(self.client, stage, most, self.folder)
        else:
            # Reading plain voxels is mostly waiting. Decoding is work, for which there is no spare core. And a number
            # of workers that the user chose is a limit on all threads.
            if isinstance(stage, ReadingStage) and not (stage.source.read_cost.unit or self.chosen_workers or in_order):
                readers = max(min((threads + 1) // 2, room - threads), 0)
            pool = _ThreadPool(partial(perform, stage), threads, readers, ahead=1 if in_order else threads)
        _drive(pool, range(len(stage.grid)) if blocks is None else blocks, finished, pulse, in_order)


def for_each(function: Callable[[T], object], items: Sequence[T], threads: int) -> None:
    """Call a function on each item, such as the blocks of an array in memory, on so many threads."""
    if len(items) == 1:  # a click has several such, and starting a thread takes as long
        function(items[0])
        return
    pool = _ThreadPool(lambda index, _: function(items[index]), threads, 0, ahead=threads)
    _drive(pool, range(len(items)), lambda *_: None, lambda: None, in_order=False)


def _drive(
    pool: "_ThreadPool | cluster.ClusterPool",
    blocks: Iterable[int],
    finished: Finished,
    pulse: Checkpoint,
    in_order: bool,
) -> None:
    waiting, running = iter(blocks), dict[Any, int]()
    try:
        while True:
            running.update((pool.submit(index), index) for index in islice(waiting, max(pool.room() - len(running), 0)))
            if not running:
                return
            for task, result in pool.wait(list(running)[: 1 if in_order else None], _PULSE):
                finished(running.pop(task), result)
            pulse()
    finally:
        late = pool.stop(running)
        for task, result in () if in_order else late:  # so that no finished block is lost
            finished(running[task], result)


class _ThreadPool:
    """Threads of this process. The `readers` read their blocks while they wait for a turn to compute."""

    def __init__(self, task: Callable[[int, Checkpoint], object], threads: int, readers: int, *, ahead: int) -> None:
        self._task, self._room = task, threads + readers + ahead
        self._buffers = BufferPool()
        self._threads = ThreadPoolExecutor(threads + readers, "faith", initializer=self._buffers.join)
        self._turns, self._stopped = threading.Semaphore(threads), threading.Event()

    def room(self) -> int:
        """Return how many tasks may be under way."""
        return self._room

    def submit(self, index: int) -> Future[object]:
        return self._threads.submit(self._perform, index)

    def wait(self, tasks: Collection[Future[object]], seconds: float) -> Iterator[tuple[Future[object], object]]:
        """Yield the tasks that have succeeded, with their results, and only then raise the error of any other."""
        done = wait(tasks, seconds, FIRST_COMPLETED).done
        for task in sorted((task for task in tasks if task in done), key=lambda task: bool(task.exception())):
            yield task, task.result()

    def stop(self, tasks: Collection[Future[object]]) -> list[tuple[Future[object], object]]:
        """Give up these tasks, and return those of them that have succeeded meanwhile."""
        self._stopped.set()
        self._threads.shutdown(cancel_futures=True)
        self._buffers.clear()
        return [(task, task.result()) for task in tasks if not task.cancelled() and not task.exception()]

    def _perform(self, index: int) -> object:
        has_turn = False

        def checkpoint() -> None:
            nonlocal has_turn
            has_turn = has_turn or self._turns.acquire()
            if self._stopped.is_set():
                raise CancelledError

        try:
            return self._task(index, checkpoint)
        finally:
            if has_turn:
                self._turns.release()


class Meter:
    """A meter turns the progress of each part of a job into one number that never falls.

    `shares` are the parts' rough shares of the time, by their names.
    """

    def __init__(self, shares: dict[str, int], progress: Progress | None) -> None:
        self._shares = {name: 1000 * share for name, share in shares.items()}
        self._done, self._progress = dict.fromkeys(shares, 0), progress

    def note(self, name: str, done: int, total: int) -> None:
        self._done[name] = max(self._done[name], self._shares[name] * min(done, total) // max(total, 1))

    def counting(self, name: str, total: int, finished: Finished = lambda *_: None, done: int = 0) -> Finished:
        """Return `finished`, made to count each of the `total` blocks of a part."""
        self.note(name, done, total)

        def counted(index: int, result: object) -> None:
            nonlocal done
            finished(index, result)
            self.note(name, done := done + 1, total)

        return counted

    def show(self) -> None:
        if self._progress:
            self._progress(sum(self._done.values()), sum(self._shares.values()))

    def advance(self, name: str, done: int = 1, total: int = 1) -> None:
        self.note(name, done, total)
        self.show()
