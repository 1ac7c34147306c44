"""One more click among 200 seeds, beside growing a random forest on them. Run it as `python -m benchmarks.retrain`."""

import numpy as np

from benchmarks.measuring import seconds_of, verdict
from benchmarks.quality_peers import filter_bank, grown_forest
from benchmarks.quality_scans import SCANS, Scan
from benchmarks.quality_user import first_clicks
from napari_faith.inputs.settings import Settings
from napari_faith.training import Trainer

INCLUDE, EXCLUDE, REPEATS = 150, 50, 5


def measure(scan: Scan) -> dict[str, float]:
    include = first_clicks(scan, INCLUDE + REPEATS)
    exclude = np.random.default_rng(0).permutation(np.argwhere(~scan.truth))[:EXCLUDE]
    trainer, bank = Trainer(scan.volume), filter_bank(scan.grey)
    settings = Settings(scan.threshold, dark=scan.dark)
    trainer.fit(include[: INCLUDE - 1], exclude, settings)
    counts = iter(range(INCLUDE, len(include)))
    jobs = {
        "guided": lambda: trainer.fit(include[: next(counts)], exclude, settings),
        "forest": lambda: grown_forest(scan, bank, include, exclude),
    }
    return seconds_of(jobs, REPEATS)


def main() -> None:
    print(f"{INCLUDE} include and {EXCLUDE} exclude seeds; anchors and the forest's features are cached")
    slowest = 0.0
    for name, make in SCANS.items():
        seconds = measure(make(np.random.default_rng(0)))
        slowest = max(slowest, seconds["guided"])
        print(
            f"  {name:<10}{seconds['guided']:7.3f} s {seconds['guided'] / seconds['forest']:6.2f} × the forest's time"
        )
    verdict("the slowest", slowest, " s", most=0.2)


if __name__ == "__main__":
    main()
