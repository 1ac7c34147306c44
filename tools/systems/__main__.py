"""Check the built wheel on other systems, from Debian or Ubuntu on x86-64 with micromamba.

python -m tools.systems short               a user's job on Windows, under Wine, with the results of Linux
python -m tools.systems long                also every test on Windows, and the job on a crop on Arm, under qemu
python -m tools.systems wheels              whether a plain install finds wheels on each system; part of the long form
python -m tools.systems test [ARGUMENTS]    tests on Windows; the arguments go to pytest
"""

import os
import subprocess
import sys

from tools import run
from tools.systems import interpreters, job, wheels
from tools.systems.interpreters import LINUX, System

#: A test that hangs shows where, and fails.
PYTEST = ["-m", "pytest", "-o", "faulthandler_timeout=400", "-o", "faulthandler_exit_on_timeout=true"]


def main(form: str = "", *arguments: str) -> int:
    if form not in ("short", "long", "wheels", "test") or (arguments and form != "test"):
        print(__doc__)
        return 0 if form in ("-h", "--help") else 2
    if form == "wheels":
        return 0 if wheels.are_found() else 1
    if run.headless():
        if not run.provide(run.XVFB + run.LIBRARIES):
            return 1
        return subprocess.call([*run.SCREEN, sys.executable, "-m", "tools.systems", form, *arguments])
    wheel = interpreters.build_wheel()
    with interpreters.windows(wheel, "gui" if form == "short" else "test") as windows:
        if form == "test":
            return windows.call(*PYTEST, *arguments)
        passed = [agrees_with_linux(windows, is_crop=False)]
        if form == "long":
            passed.append(windows.call(*PYTEST, *run.WORKERS) == 0)
    if form == "long":
        passed.append(agrees_with_linux(interpreters.arm(wheel), is_crop=True))
        passed.append(wheels.are_found())
    return 0 if all(passed) else 1


def agrees_with_linux(system: System, *, is_crop: bool) -> bool:
    if not job.SCANS.is_dir():
        run.say(f"{system.name}: the job needs the scans in ../shared.")
        return not os.environ.get("CI")
    try:
        faults = list(job.differences(job.do_job(system, is_crop=is_crop), job.do_job(LINUX, is_crop=is_crop)))
    except job.JobFailed as error:
        faults = [str(error)]
    run.say(f"{system.name}: " + ("\n".join(faults) or "all results equal those of Linux."))
    return not faults


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
