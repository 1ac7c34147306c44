"""Wrong voxels left after 20 and after 50 clicks, by each method on each generated scan.

Run it as `python -m benchmarks.quality`. It prints a Markdown table of the medians over the simulated users.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from benchmarks.quality_peers import METHODS
from benchmarks.quality_scans import SCANS, SHAPE, Scan
from benchmarks.quality_user import errors, masks
from napari_faith.picture import ADDED, KEPT, REMOVED

ZOOM, GAP, LINE = 2, 4, 22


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
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--users", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="another seed generates other scans of each kind")
    parser.add_argument("--sloppy", action="store_true", help="clicks land up to one voxel off")
    parser.add_argument("--picture", type=Path, help="draw the first user's masks after 20 clicks")
    args = parser.parse_args()
    print("| Scan |", " | ".join(args.methods), "|\n|---|" + "--:|" * len(args.methods))
    rows = {}
    for name in args.scans:
        scan, cells, shown = SCANS[name](np.random.default_rng(args.seed)), [], []
        for method in (METHODS[title](scan) for title in args.methods):
            runs = [list(masks(method, scan, user, sloppy=args.sloppy)) for user in range(args.users)]
            first, last = (np.median([errors(run[i], scan.truth).sum() for run in runs]) for i in (0, -1))
            cells.append(f"{first:,.0f}" if first == last else f"{first:,.0f} → {last:,.0f}")
            shown.append(runs[0][0])
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
        rows[name] = panels(scan, shown)
    if args.picture:
        draw(rows, args.picture, args.methods)


if __name__ == "__main__":
    main()
