"""The demo's wall time on an empty kernel cache, and on the cache that it leaves."""

import os
import subprocess
import sys
import tempfile

from common import timed

with tempfile.TemporaryDirectory() as folder:
    command = [sys.executable, "-m", "glmeiv_sc", "demo", "--quiet"]
    options = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": folder}, "stdout": subprocess.DEVNULL}
    first, second = (timed(lambda: subprocess.run(command, check=True, **options))[0] for _ in range(2))
print(f"First {first:.1f} s, second {second:.1f} s: {first / second:.1f} times")
