"""Whether a plain install finds a wheel of everything on each system. Nothing is installed or run."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

from tools.run import ROOT, say
from tools.systems.interpreters import UV

#: For each platform, the releases of Python. numba has no wheel for 3.14 on an Intel Mac.
PLATFORMS = {
    "x86_64-pc-windows-msvc": ("3.11", "3.12", "3.13", "3.14"),
    "aarch64-apple-darwin": ("3.11", "3.12", "3.13", "3.14"),
    "x86_64-apple-darwin": ("3.11", "3.12", "3.13"),
    "x86_64-manylinux_2_35": ("3.11", "3.12", "3.13", "3.14"),
}
OLDEST_MACOS = "13.0"


def are_found() -> bool:
    """They are if forbidding all else changes no version."""
    targets = [(platform, python) for platform, pythons in PLATFORMS.items() for python in pythons]
    with ThreadPoolExecutor(4) as pool:  # they mostly wait for the index
        return all(list(pool.map(_has_wheels, *zip(*targets, strict=True))))


def _has_wheels(platform: str, python: str) -> bool:
    lacking = sorted(_chosen(platform, python) - _chosen(platform, python, "--only-binary", ":all:"))
    say(f"{platform}, Python {python}: " + (f"no wheel of {', '.join(lacking)}" if lacking else "all are wheels"))
    return not lacking


def _chosen(platform: str, python: str, *options: str) -> set[str]:
    command = [*UV, "pip", "compile", "pyproject.toml", "--extra", "all", "--no-header", "--no-annotate", *options]
    target = ["--python-platform", platform, "--python-version", python]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    result = subprocess.run([*command, *target], cwd=ROOT, env=environment, capture_output=True, text=True)
    if result.returncode:
        raise SystemExit(f"{platform}, Python {python}: {result.stderr}")
    return set(result.stdout.split())
