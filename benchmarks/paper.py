"""Lang and Sauer's two experiments and their ablation, and what our departures from their method change.

Run it as `python -m benchmarks.paper`. Every variant gets the same seeds, window and features. One that has a λ and a μ
gets them from the same cross-validation on the paper's grid.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

import napari_faith as faith
from benchmarks.paper_scans import EXPERIMENTS, Experiment
from benchmarks.quality_measures import errors
from benchmarks.quality_scans import Scan
from benchmarks.quality_user import first_clicks
from benchmarks.sheets import coloured, save_sheet
from napari_faith.features.catalogue import OF_WINDOW
from napari_faith.picture import ADDED, KEPT, REMOVED
from napari_faith.solver import checks, solve, tuning
from napari_faith.solver.elastic_net import unit_rows
from napari_faith.training import paper

SHOWN = ("", "Global threshold"), ("2", "Least squares"), ("2", "Paper"), ("16", "Paper"), ("", "Guided")
FEATURE_SETS = {"2": paper.FEATURES, "16": tuple(name for name in OF_WINDOW if not name.startswith("inner_"))}


def unbounded(problem: paper.Problem) -> paper.Problem:
    return problem._replace(C=problem.C[:0], b=problem.b[:0])


def unscaled(problem: paper.Problem) -> np.ndarray:
    """The grid search and the fit, in the features' own units."""
    problem = paper.Problem(
        problem.F, problem.targets, *unit_rows(*checks.polytope(problem.C, problem.b, problem.F.shape[1]))
    )
    grid = tuning.grid(problem.F, problem.targets)
    return solve(*problem, *grid.reshape(-1, 2)[tuning.validation_errors(*problem, grid).argmin()])


VARIANTS: dict[str, Callable[[paper.Problem], np.ndarray]] = {
    "Least squares": lambda problem: np.linalg.lstsq(problem.F, problem.targets)[0],
    "+ valid thresholds": lambda problem: tuning.fit(*problem, lam=1e-9, mu=0.5).beta,
    "+ elastic net": lambda problem: tuning.fit(*unbounded(problem)).beta,
    "Paper, unscaled": unscaled,
    "Paper": lambda problem: tuning.fit(*problem).beta,
}


def masks(scan: Scan, size: int, seeds: np.ndarray, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    model = faith.train(scan.grey, seeds, threshold=scan.threshold, size=size, method="paper", features=names)
    windows = np.array([scan.grey[*(slice(i - size // 2, i + size // 2 + 1) for i in seed)] for seed in seeds])
    features, span = model.space.features(windows, names, {}), (scan.grey.min(), scan.grey.max())
    problem = paper.problem_of(windows, features, np.ones(len(seeds), bool), model.space, span)
    found = {}
    for title, fit in VARIANTS.items():
        weights = dict(zip(names, fit(problem).tolist(), strict=True))
        found[title] = faith.Model.from_dict(model.to_dict() | {"weights": weights}).apply(scan.grey) > 0
    assert np.mean(found["Paper"] != model.apply(scan.grey)) < 1e-4
    return found


def attempt(scan: Scan, experiment: Experiment, user: int) -> dict[tuple[str, str], np.ndarray]:
    """By the number of features and the variant."""
    seeds = first_clicks(scan, experiment.seeds, user)
    found = {("", "Global threshold"): scan.global_mask}
    for count, names in FEATURE_SETS.items():
        found |= {(count, title): mask for title, mask in masks(scan, experiment.size, seeds, names).items()}
    return found | {("", "Guided"): faith.train(scan.grey, seeds, threshold=scan.threshold).apply(scan.grey) > 0}


def counted(mask: np.ndarray, scan: Scan) -> tuple[int, int]:
    gross = errors(mask, scan.truth)
    return np.count_nonzero(gross & scan.truth), np.count_nonzero(gross & mask)


def panel(mask: np.ndarray, scan: Scan) -> np.ndarray:
    grey, mask, truth = (np.flipud(array[:, 44]) for array in (scan.grey, mask, scan.truth))
    return coloured(grey, (mask & truth, KEPT), (truth & ~mask, REMOVED), (mask & ~truth, ADDED))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=5, help="sets of seeds, of which the median counts")
    parser.add_argument("--picture", type=Path, help="draw the first user's masks")
    args, columns, rows = parser.parse_args(), [], []
    for experiment in EXPERIMENTS.values():
        scan = experiment.make(np.random.default_rng(0))
        attempts = [attempt(scan, experiment, user) for user in range(args.users)]
        columns.append({key: np.median([counted(one[key], scan) for one in attempts], axis=0) for key in attempts[0]})
        rows.append(
            [(f"{title}, {n} features" if n else title, panel(attempts[0][n, title], scan)) for n, title in SHOWN]
        )
    if args.picture:
        save_sheet(args.picture, rows, zoom=3)
    print("| Features | Variant |", " | ".join(EXPERIMENTS), "|\n|--:|---|" + "--:|" * len(columns))
    for key in columns[0]:
        print("|", " | ".join([*key, *("{:,.0f} / {:,.0f}".format(*column[key]) for column in columns)]), "|")


if __name__ == "__main__":
    main()
