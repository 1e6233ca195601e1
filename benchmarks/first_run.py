"""How long a command takes the first time, when nothing is compiled yet, and the second time.

python benchmarks/first_run.py
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time

from large_systems import print_heading, print_row

COMMANDS = (
    "compare two_stations",
    "compare call_centre",
    "solve classes",
    "compare ten_stations",
)


def seconds(command: str, cache: str) -> float:
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "lpbandit", *command.split()],
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - started


def main() -> None:
    print_heading("First runs", "Command", "First", "Second")
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as cache:
            print_row(f"`{command}`", *(f"{seconds(command, cache):.1f} s" for _ in range(2)))


if __name__ == "__main__":
    main()
