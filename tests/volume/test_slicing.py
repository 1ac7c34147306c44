import numpy as np

from napari_faith.volume.slicing import box_of_index


def test_any_index_of_the_enclosing_box_equals_numpys():
    rng, voxels = np.random.default_rng(0), np.arange(5 * 6 * 7).reshape(5, 6, 7)
    ends, steps = [None, *range(-8, 9)], [None, 1, 2, 3, -1, -2]
    for _ in range(500):
        parts = [
            rng.integers(-n, n) if rng.random() < 0.3 else slice(*rng.choice(ends, 2), rng.choice(steps))
            for n in voxels.shape[: rng.integers(4)]
        ]
        parts.insert(rng.integers(len(parts) + 1), None if rng.random() < 0.5 else np.s_[...])
        if any(part is ... for part in parts) and len(parts) < 4:
            parts = [part for part in parts if isinstance(part, slice) or part is ...]
        box, rest = box_of_index(tuple(parts), voxels.shape)
        np.testing.assert_array_equal(voxels[box][rest], voxels[*parts], strict=True)
