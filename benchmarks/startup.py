"""Installs a wheel and a git URL afresh, and times start-up: ``python benchmarks/startup.py``.

The last run has no writable folder for the kernels' cache, as in a locked-down install.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
IMPORT = (
    "import pandas, time; t = time.perf_counter(); import cdemodels; print(time.perf_counter() - t)"
)


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options)


def demo(label, python, folder, **environment):
    start = time.perf_counter()
    done = run(python, "-m", "cdemodels.demo", cwd=folder, env=os.environ | environment)
    assert "Log-Likelihood" in done.stdout
    print(f"  {label}: {time.perf_counter() - start:.1f} s")


def check(requirement, folder):
    run(sys.executable, "-m", "venv", folder)
    python = folder / "bin" / "python"
    run(python, "-m", "pip", "install", requirement)
    demo("first demo", python, folder)
    demo("second demo", python, folder)
    times = [float(run(python, "-c", IMPORT, cwd=folder).stdout) for _ in range(5)]
    print(f"  import, after pandas: {statistics.median(times):.2f} s")

    # A file in a folder's place blocks writing even for an administrator.
    for cache in list(folder.glob("lib/*/site-packages/cdemodels/**/__pycache__")):
        cache.rename(cache.with_name("unused"))
        cache.touch()
    demo("read-only install, first demo", python, folder, XDG_CACHE_HOME=str(folder / "cache"))
    demo("read-only install, second demo", python, folder, XDG_CACHE_HOME=str(folder / "cache"))
    demo("nothing writable", python, folder, XDG_CACHE_HOME=os.devnull, HOME=os.devnull)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", folder, ROOT)
        for label, requirement in [
            ("wheel", next(folder.glob("*.whl"))),
            ("git", f"git+{ROOT.as_uri()}"),
        ]:
            print(label)
            check(requirement, folder / label)


if __name__ == "__main__":
    main()
