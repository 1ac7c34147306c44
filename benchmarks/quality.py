"""How right each method's mask is on each generated scan, after 20, 50 and 200 clicks.

Run it as `python -m benchmarks.quality`. It prints a Markdown table of the medians over the simulated users.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from benchmarks.quality_measures import Measures, errors
from benchmarks.quality_peers import METHODS
from benchmarks.quality_scans import SCANS, SHAPE, Scan
from benchmarks.quality_user import looks, typical
from napari_faith.picture import ADDED, KEPT, REMOVED

ZOOM, GAP, LINE = 2, 4, 22
REPORTED = (20, 50, 200)
FORMATS = Measures(",.0f", ".2f", "+.0f", ",.0f", ",.0f", ".0f")


def cells(results: list[Measures]) -> list[str]:
    """One figure stands for all if the clicks change nothing."""
    columns = zip(zip(*results, strict=True), FORMATS, strict=True)
    texts = [[format(value, form).replace("-", "−") for value in values] for values, form in columns]
    texts = [["0" if text in ("+0", "−0") else text for text in column] for column in texts]
    return [" / ".join(column if len(set(column)) > 1 else column[:1]).replace("nan", "") for column in texts]


def contest(ours: list[list[Measures]], theirs: list[list[Measures]]) -> list[str]:
    """For each measure, on how many scans ours is at least as good, after each number of clicks."""
    mine, other = (np.abs(np.array(results) - Measures(0, 1, 0, 0, 0, 0)) for results in (ours, theirs))
    wins, scans = (mine <= other).sum(axis=0).T, np.isfinite(mine[:, 0]).sum(axis=0)
    return [f"{' / '.join(map(str, counts))} of {total}" for counts, total in zip(wins, scans, strict=True)]


def panels(scan: Scan, results: list[np.ndarray]) -> list[np.ndarray]:
    """The slice in which the global threshold is worst: alone, and then under each result."""
    z = errors(scan.global_mask, scan.truth).sum(axis=(1, 2)).argmax()
    shades = np.interp(scan.grey[z], np.quantile(scan.grey, [0.005, 0.995]), [0, 255]).astype(np.uint8)
    pictures = [np.dstack([shades] * 3)]
    for mask in results:
        picture, wrong = pictures[0] // 3, errors(mask, scan.truth)[z]
        picture[mask[z] > 0] = KEPT
        picture[wrong & scan.truth[z]] = REMOVED
        picture[wrong & ~scan.truth[z]] = ADDED
        pictures.append(picture)
    return pictures


def draw(rows: dict[str, list[np.ndarray]], path: Path, titles: list[str]) -> None:
    step, font = ZOOM * SHAPE[1] + GAP, ImageFont.load_default(15)
    sheet = Image.new("RGB", (step * (len(titles) + 1), LINE + step * len(rows)))
    pen = ImageDraw.Draw(sheet)
    for column, title in enumerate(titles, 1):
        pen.text((column * step, 2), title, font=font)
    for row, (name, pictures) in enumerate(rows.items()):
        for column, picture in enumerate(pictures):
            sheet.paste(Image.fromarray(picture.repeat(ZOOM, 0).repeat(ZOOM, 1)), (column * step, LINE + row * step))
        pen.text((4, LINE + row * step + 2), name, font=font, stroke_width=2, stroke_fill="black")
    sheet.save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="+", choices=SCANS, default=list(SCANS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[m for m in METHODS if m != "least squares"])
    parser.add_argument("--users", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="another seed generates other scans of each kind")
    parser.add_argument("--sloppy", action="store_true", help="clicks land up to one voxel off")
    parser.add_argument("--picture", type=Path, help="draw the first user's masks after 20 clicks")
    args = parser.parse_args()
    titles = " | ".join(name.capitalize() for name in Measures._fields)
    print(f"| Scan | Method | {titles} |\n|---|---|" + "--:|" * len(Measures._fields))
    rows, results = {}, {title: [] for title in args.methods}
    for name in args.scans:
        scan, shown = SCANS[name](np.random.default_rng(args.seed)), []
        for title in args.methods:
            method = METHODS[title](scan)
            results[title].append(typical(method, scan, REPORTED, users=args.users, sloppy=args.sloppy))
            print(f"| {'' if shown else name} | {title} |", " | ".join(cells(results[title][-1])), "|", flush=True)
            shown.append(next(looks(method, scan, 0, sloppy=args.sloppy)).mask)
        rows[name] = panels(scan, shown)
    if "guided" in results and "random forest" in results:
        print("| All | guided is no worse than the forest on |", end=" ")
        print(" | ".join(contest(results["guided"], results["random forest"])), "|")
    if args.picture:
        draw(rows, args.picture, args.methods)


if __name__ == "__main__":
    main()
