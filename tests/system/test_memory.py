import weakref

import numpy as np

from napari_faith.engine.driver import for_each
from napari_faith.system.memory import reused

SHAPE = (64, 128, 128)


def on_a_pools_thread(function):
    for_each(lambda run: run and function(), [True, False], 1)


def test_memory_is_reused_only_for_its_purpose_and_once_no_view_of_it_is_left():
    def check():
        first = reused("box", SHAPE, np.uint16)
        first[:] = 7
        view = first[3:, ::2].T.view(np.int16)
        del first
        second = reused("box", SHAPE, np.uint16)
        assert not np.shares_memory(view, second)
        del view
        assert not reused("marks", SHAPE, np.uint16).any()
        assert (reused("box", (40, 128, 128), np.uint16) == 7).all()
        assert reused("box", (65, 128, 128), np.uint16).shape == (65, 128, 128)

    on_a_pools_thread(check)


def test_a_pool_keeps_nothing_after_its_pass_and_other_threads_have_none():
    kept = []
    on_a_pools_thread(lambda: kept.append(weakref.ref(reused("box", SHAPE, np.uint8).base.base.obj)))
    assert kept[0]() is None
    reused("box", SHAPE, np.uint8).fill(1)
    assert not reused("box", SHAPE, np.uint8).any()
