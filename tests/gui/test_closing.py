"""Each test has its own window, and no other is open: vispy can crash if one of two closes."""

from pathlib import Path

import pytest

from tests.gui.scans import INCLUDE, hold_a_run, hold_training
from tests.gui.user import User, wait_until


@pytest.mark.parametrize("hold", [hold_training, hold_a_run])
@pytest.mark.parametrize("closed", ["dock", "viewer"])
def test_closing_in_the_middle_of_work_stops_it_and_keeps_the_seeds(viewers, no_leaks, hold, closed):
    user = User(viewers())
    slow = hold(user)
    queues = user.session.jobs, user.controller.runner.jobs, user.controller.saver.jobs
    user.close_widget() if closed == "dock" else user.viewer.close()
    wait_until(lambda: user.controller.closed)
    slow.gate.set()
    wait_until(lambda: not any(jobs.busy for jobs in queues))
    assert not Path("scan-mask.tif").exists()
    assert not {"FAITH preview", "scan-mask"} & {layer.name for layer in user.viewer.layers}
    (saved,) = Path("autosave").iterdir()
    assert str(list(INCLUDE[0])) in saved.read_text()
