"""Train the network that draws thin structures, on generated scenes alone: `python -m tools.network weights.npz`."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from tools.network import descent
from tools.network.examples import examples

WIDTHS = (48, 16)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.network", description=__doc__)
    parser.add_argument("output", type=Path, help="the file of weights, which must not exist yet")
    parser.add_argument("--scenes", type=int, default=3000)
    parser.add_argument("--steps", type=int, default=200_000)
    args = parser.parse_args(arguments)
    if args.output.exists():
        parser.error(f"{args.output} exists. Stored models rely on released weights, so give new ones a new name.")
    with ProcessPoolExecutor() as pool:
        scenes = list(pool.map(examples, range(args.scenes), chunksize=10))
    rng, unseen = np.random.default_rng(0), max(len(scenes) // 20, 1)
    checked, taught = np.concatenate(scenes[:unseen]), rng.permutation(np.concatenate(scenes[unseen:]))
    layers = descent.fit(np.ascontiguousarray(taught[:, :-1]), taught[:, -1].copy(), WIDTHS, args.steps, rng)
    with args.output.open("wb") as file:
        np.savez(file, *layers)
    wrong = (descent.outputs(layers, checked[:, :-1])[-1][:, 0] > 0) != checked[:, -1]
    print(f"{sum(layer.size for layer in layers):,} weights. In {unseen} other scenes {wrong.mean():.1%} of the voxels")
    print(f"that were tried come out wrong, where the threshold alone misses {checked[:, -1].mean():.1%}.")


if __name__ == "__main__":
    main()
