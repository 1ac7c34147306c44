"""tools/run.py, on a pretended Debian machine that only notes the commands that it is given."""

import sys
from types import SimpleNamespace

import pytest

from tools import run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="pretends to be Debian")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    machine = SimpleNamespace(commands=[], user=0, sudo=False, fails="nothing", missing=[])

    def call(command, **_):
        machine.commands.append(" ".join(command))
        return int(machine.fails in machine.commands[-1])

    def packages(*_, **__):
        names = [name for name in run.XVFB + run.LIBRARIES if name not in machine.missing]
        rows = [f"installed {name}t64 other, {name} (= 1)" for name in names]
        return "\n".join(rows + [f"config-files {name} " for name in machine.missing])

    (tmp_path / "pyproject.toml").write_text("first")
    monkeypatch.setattr(run, "ROOT", tmp_path)
    monkeypatch.setattr(run, "VENV", tmp_path)
    monkeypatch.setattr(run, "works", lambda *command: command[0] != "sudo" or machine.sudo)
    monkeypatch.setattr(run, "subprocess", SimpleNamespace(call=call, check_output=packages))
    monkeypatch.setattr(run, "shutil", SimpleNamespace(which=str))
    monkeypatch.setattr(run.os, "geteuid", lambda: machine.user)
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    return machine


def test_it_installs_again_only_for_more_extras_or_a_changed_project(machine, tmp_path):
    for command in ("demo", "demo", "test", "test", "demo"):
        run.main([command])
    (tmp_path / "pyproject.toml").write_text("second")
    run.main(["demo"])
    installed = [command.split()[-1] for command in machine.commands if "pip install" in command]
    assert installed == [".[all]", ".[all,test]", ".[all]"]


def test_a_failed_installation_is_not_taken_for_done(machine):
    machine.fails = "pip install"
    for _ in range(2):
        with pytest.raises(SystemExit, match="installation failed"):
            run.main(["demo"])


@pytest.mark.parametrize("display", ["", ":0"])
def test_pytest_gets_a_screen_and_the_arguments_and_gives_the_status(machine, display, monkeypatch):
    monkeypatch.setenv("DISPLAY", display)
    machine.fails = "pytest"
    assert run.main(["test", "-k", "mesh"]) == 1
    assert machine.commands[-1].endswith("-k mesh")
    assert ("xvfb-run" in machine.commands[-1]) == (not display)
    assert not any("apt-get" in command for command in machine.commands)


@pytest.mark.parametrize(("user", "start"), [(0, "env "), (1000, "sudo -n ")])
def test_missing_packages_are_installed_given_the_rights(machine, user, start):
    machine.user, machine.sudo, machine.missing = user, True, ["xvfb", "libegl1"]
    assert run.main(["test"]) == 0
    assert machine.commands[1].startswith(start)
    assert machine.commands[1].endswith("--no-install-recommends xvfb libegl1")


def test_without_the_rights_it_prints_the_line_to_run(machine, capsys):
    machine.user, machine.missing = 1000, ["xvfb", "libegl1"]
    assert run.main(["test"]) == 1
    assert "sudo apt-get update && sudo apt-get install -y xvfb libegl1\n" in capsys.readouterr().err
    assert not machine.commands
