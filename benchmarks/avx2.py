"""The same, with Numba limited to AVX2"""

import os
import platform
import subprocess
import sys

_PROGRAM = (
    "import dask; dask.config.set(scheduler='synchronous'); "
    "from benchmarks.against_c import main; main(False)"
)


def main():
    if platform.machine() not in ("x86_64", "AMD64"):
        print("Skipped: this is not an x86 processor.\n")
        return
    limited = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    subprocess.run([sys.executable, "-c", _PROGRAM], env=os.environ | limited, check=True)
