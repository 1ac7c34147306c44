"""Set up this checkout in its own virtual environment, .venv, and run something in it.

python tools/run.py demo [ARGUMENTS]    the demo; the arguments go to `faith demo`
python tools/run.py test [ARGUMENTS]    the tests; the arguments go to pytest
"""

# This file needs only the standard library, and must parse on a Python that is too old, so as to say so.
from __future__ import annotations

import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
OLDEST_PYTHON = (3, 11)

# Debian's and Ubuntu's names for what Qt and OpenGL need, and for a virtual screen.
LIBRARIES = [
    *("fonts-dejavu-core", "libdbus-1-3", "libfontconfig1", "libglib2.0-0", "libxkbcommon-x11-0"),
    *("libegl1", "libgl1", "libgl1-mesa-dri", "libglx-mesa0"),
    *("libxcb-cursor0", "libxcb-icccm4", "libxcb-image0", "libxcb-keysyms1", "libxcb-randr0"),
    *("libxcb-render-util0", "libxcb-shape0", "libxcb-xinerama0"),
]
XVFB = ["xauth", "xvfb"]
# napari needs OpenGL, which Qt's offscreen platform lacks.
SCREEN = ["env", "QT_QPA_PLATFORM=xcb", "xvfb-run", "-a", "-s", "-screen 0 1920x1200x24"]
WORKERS = ["-n", "2", "--dist", "loadgroup"] if (os.cpu_count() or 1) > 1 else []


def main(arguments: list[str]) -> int:
    command = {"demo": demo, "test": test}.get(arguments[0] if arguments else "")
    if command is None:
        print(__doc__)
        return 0 if arguments in (["-h"], ["--help"]) else 2
    if sys.version_info < OLDEST_PYTHON:
        oldest = ".".join(map(str, OLDEST_PYTHON))
        sys.exit(f"This is Python {sys.version.split()[0]}. Run this file with Python {oldest} or later.")
    return command(arguments[1:])


def demo(arguments: list[str]) -> int:
    if not headless():
        provide(LIBRARIES)
    install(["all"])
    return subprocess.call([PYTHON, "-m", "napari_faith", "demo", *arguments])


def test(arguments: list[str]) -> int:
    if not provide(XVFB + LIBRARIES if headless() else LIBRARIES) and headless():
        return 1
    install(["all", "test"])
    if headless() and not shutil.which("xvfb-run"):
        sys.exit("The tests need a display. Install Xvfb with xvfb-run, and Mesa's OpenGL libraries.")
    screen = SCREEN if headless() else []
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, on the other worker's core
    # Containers often set this, and each process that a test starts would then compile all that it imports.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    return subprocess.call([*screen, PYTHON, "-m", "pytest", *WORKERS, *arguments], cwd=ROOT)


def headless() -> bool:
    return sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def install(extras: list[str], *, with_uv: bool = False) -> None:
    """Install the checkout, unless that was done in this place, for this pyproject.toml and these extras.

    uv takes a fifth of pip's time, but knows nothing of a user's settings for pip, such as a mirror.
    """
    if not works(PYTHON, "-c", ""):
        create_environment()
    stamp = VENV / "installed.txt"
    state = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and {state, *extras} <= set(stamp.read_text().split()):
        return
    say(f"Installing into {VENV}. The first time, this takes a few minutes.")
    if not works(PYTHON, "-m", "pip", "--version"):
        subprocess.call([PYTHON, "-m", "ensurepip"])
    # Most modules are never imported, and compiling them all would be the slowest step.
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", "--disable-pip-version-check"]
    project = ["--editable", f".[{','.join(extras)}]"]
    uv = [PYTHON, "-m", "uv", "pip", "install", "--quiet", "--python", PYTHON, *project]
    is_done = with_uv and works(*pip, "uv") and subprocess.call(uv, cwd=ROOT) == 0
    if not is_done and subprocess.call([*pip, *project], cwd=ROOT):
        sys.exit(f"The installation failed, as pip says above. To start afresh, delete {VENV}.")
    stamp.write_text(" ".join([state, *extras]))


def create_environment() -> None:
    if importlib.util.find_spec("ensurepip") is None:
        sys.exit(
            "This Python cannot create virtual environments. On Debian or Ubuntu, run this and try again:\n"
            f"    {apt_line(['python{}.{}-venv'.format(*sys.version_info)])}"
        )
    if (VENV / "pyvenv.cfg").exists():
        sys.exit(f"The Python that {VENV} was made with is gone. Delete that folder and try again.")
    if subprocess.call([sys.executable, "-m", "venv", str(VENV)]):
        sys.exit(f"Could not create {VENV}. Copy the checkout to a folder that you may write to.")


def provide(packages: list[str]) -> bool:
    """On Debian and Ubuntu, install those that are missing. If we cannot, say how and return False."""
    if not (shutil.which("apt-get") and shutil.which("dpkg-query")):
        return True
    # A renamed package, such as libglib2.0-0t64, provides its old name.
    query = ["dpkg-query", "--show", "--showformat", "${db:Status-Status} ${Package} ${Provides}\n"]
    rows = [line.replace(",", " ").split() for line in subprocess.check_output(query, text=True).splitlines()]
    present = {name for status, *names in rows if status == "installed" for name in names}
    missing = [package for package in packages if package not in present]
    if not missing:
        return True
    sudo = [] if os.geteuid() == 0 else ["sudo", "-n"]
    if works(*sudo, "apt-get", "--version"):
        say(f"Installing system packages: {' '.join(missing)}")
        apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        subprocess.call([*apt, "update"])
        if subprocess.call([*apt, "install", "-y", "--no-install-recommends", *missing]) == 0:
            return True
    say(f"napari's window needs system packages that are missing. Install them with:\n    {apt_line(missing)}")
    return False


def apt_line(packages: list[str]) -> str:
    sudo = "" if os.name == "posix" and os.geteuid() == 0 else "sudo "
    return f"{sudo}apt-get update && {sudo}apt-get install -y {' '.join(packages)}"


def works(*command: str) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
