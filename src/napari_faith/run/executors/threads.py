"""Running a stage's tasks on Dask's threads in this process."""

import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import islice

from napari_faith.run.blocks.stages import Stage, Tally, ThresholdStage, perform

#: Seconds between chances for the caller to stop a run while no block finishes.
PULSE = 0.25
#: For each thread. A run is a series of such graphs, so none grows with the scan.
_GRAPH_TASKS = 128


@dataclass(frozen=True)
class ThreadExecutor:
    workers: int
    #: Further threads, which read their blocks while they wait for a turn to compute.
    readers: int = 0

    def run(
        self,
        stage: Stage,
        blocks: Iterable[int],
        finished: Callable[[int, Tally], None],
        pulse: Callable[[], None],
    ) -> None:
        """`finished` and `pulse` are called on this thread. No task is still running when this ends."""
        import dask.threaded

        stop = threading.Event()
        results: queue.SimpleQueue[tuple[int, Tally] | None] = queue.SimpleQueue()

        turns = threading.Semaphore(self.workers)
        threads = self.workers + (self.readers if isinstance(stage, ThresholdStage) else 0)

        def task(index: int) -> None:
            has_turn = False

            def checkpoint() -> None:
                nonlocal has_turn
                has_turn = has_turn or turns.acquire()
                if stop.is_set():
                    raise CancelledError

            try:
                if not stop.is_set():
                    results.put((index, perform(stage, index, checkpoint)))
            finally:
                if has_turn:
                    turns.release()

        def drive() -> None:
            waiting = iter(blocks)
            with ThreadPoolExecutor(threads, "faith") as pool:
                try:
                    while not stop.is_set() and (batch := list(islice(waiting, _GRAPH_TASKS * threads))):
                        # Dask starts with the highest key, and files are read fastest from the front.
                        graph = {(stage.name, -index): (partial(task, index),) for index in batch}
                        # No callbacks: napari's cache and a user's progress bar are not meant for us.
                        dask.threaded.get(graph, list(graph), pool=pool, callbacks=())
                finally:
                    stop.set()
                    results.put(None)

        # Dask's scheduler blocks its thread, and this one must stay free to hear Cancel.
        try:
            with ThreadPoolExecutor(1, "faith-scheduler") as scheduler:
                try:
                    driven = scheduler.submit(drive)
                    _relay(results, finished, pulse)
                finally:
                    stop.set()
        finally:
            while not results.empty():
                if result := results.get():
                    finished(*result)
        driven.result()


def _relay(
    results: queue.SimpleQueue[tuple[int, Tally] | None],
    finished: Callable[[int, Tally], None],
    pulse: Callable[[], None],
) -> None:
    while True:
        try:
            if (result := results.get(timeout=PULSE)) is None:
                return
            finished(*result)
        except queue.Empty:
            pass
        pulse()
