"""numba's cache on disk, in a small package that has our `jit.py`."""

import shutil
import subprocess
import sys

from napari_faith.system import jit

CALLER = """
from small.callee import step
from small.system.jit import kernel

@kernel
def twice(x):
    return step(step(x))
"""
CALLEE = "from small.system.jit import kernel\n\n@kernel\ndef step(x):\n    return x + {}\n"
PROGRAM = "from small.caller import twice; print(twice(0), len(twice.stats.cache_hits))"


def test_cached_code_is_used_until_any_file_of_the_package_changes(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (package := tmp_path / "small").joinpath("system").mkdir(parents=True)
    shutil.copyfile(jit.__file__, package / "system" / "jit.py")
    (package / "caller.py").write_text(CALLER)

    def run(step):
        (package / "callee.py").write_text(CALLEE.format(step))
        output = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, text=True)
        return output.split(), len(list(package.glob("__pycache__/*.nb[ic]")))

    assert [run(1), run(1), run(100)] == [(["2", "0"], 4), (["2", "1"], 4), (["200", "0"], 4)]
