"""What the speed benchmarks share."""

import math
import time
from collections.abc import Callable, Mapping


def verdict(what: str, value: float, unit: str, *, most: float = math.inf, least: float = -math.inf) -> None:
    goal = f"at most {most:g}" if math.isfinite(most) else f"at least {least:g}"
    print(f"  -> {what}: {value:.2f}{unit} ({goal}: {'met' if least <= value <= most else 'MISSED'})")


def fastest(jobs: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Each job's least time in seconds. The jobs take turns, so that a busy moment favours none."""
    seconds = dict.fromkeys(jobs, math.inf)
    for _ in range(repeats):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
    return seconds
