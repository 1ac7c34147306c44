"""What the speed benchmarks share."""

import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from napari_faith.compiler import LANES, machine
from napari_faith.system.resources import available_cpus


def with_avx2_at_most() -> str:
    """Few laptops have AVX-512, so start again without it, unless NUMBA_CPU_NAME is set. Describes the CPU."""
    if LANES > 8 and "NUMBA_CPU_NAME" not in os.environ:
        avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2"}
        sys.exit(subprocess.call([sys.executable, *sys.orig_argv[1:]], env=os.environ | avx2))
    vectors = "AVX-512" if LANES > 8 else "AVX2" if "+avx2" in machine.FEATURES else "no AVX2"
    return f"{available_cpus()} cores as {machine.CPU} ({vectors})"


def peak_memory() -> int:
    if sys.platform == "linux":  # here getrusage would include the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def verdict(what: str, value: float, unit: str, *, most: float = math.inf, least: float = -math.inf) -> None:
    goal = f"at most {most:g}" if math.isfinite(most) else f"at least {least:g}"
    print(f"  -> {what}: {value:.2f}{unit} ({goal}: {'met' if least <= value <= most else 'MISSED'})")


def seconds_of(
    jobs: Mapping[str, Callable[[], object]], repeats: int, pick: Callable[[list[float]], float] = statistics.median
) -> dict[str, float]:
    """The jobs take turns, so that a busy moment favours none."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    return {name: pick(times) for name, times in seconds.items()}
