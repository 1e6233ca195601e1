"""`fit` on large logs, against pandas.read_csv merely loading the same file.

python benchmarks/planning_logs.py [ROWS ...]
"""

from __future__ import annotations

import math
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import lpbandit as lb

SIZES = (250_000, 1_000_000, 4_000_000)
DAYS = 250
LAYOUTS = {
    "Plain": {},
    "Day first, quoted, decimal commas": {
        "date_format": "%d/%m/%Y %H:%M:%S",
        "quoting": 1,
        "sep": ";",
        "decimal": ",",
    },
}
COLUMNS = ("Layout", "Rows", "`fit`", "`read_csv`", "Ratio", "µs a row", "Peak bytes a row")


def write_log(path: Path, rows: int, layout: str) -> float:
    """Write a simulated log, and return its mean service time."""
    random = np.random.default_rng(1)
    seconds = 86_400 * random.integers(DAYS, size=rows) + random.integers(28_800, 72_000, rows)
    offered, patience = random.exponential([[40], [300]], (2, rows))
    served = offered < patience
    log = pd.DataFrame(
        {
            "arrival": pd.Timestamp("2025-01-01") + pd.to_timedelta(seconds, unit="s"),
            "wait": np.minimum(offered, patience).round(2),
            "service": np.where(served, random.lognormal(5, 0.7, rows).round(2), np.nan),
            "outcome": np.where(served, "served", "abandoned"),
            "station": random.choice(["north", "south", "east"], rows),
        }
    )
    log.to_csv(path, index=False, **LAYOUTS[layout])
    return log["service"].mean()


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(path: Path, rows: int, layout: str, mean_service_time: float) -> list[str]:
    fit, before = lb.fit, peak_bytes()
    started = time.process_time()
    fitted = fit(path)
    ours, memory = time.process_time() - started, peak_bytes() - before
    assert fitted.calls == rows
    assert math.isclose(fitted.mean_service_time, mean_service_time)
    started = time.process_time()
    pd.read_csv(path, **{k: v for k, v in LAYOUTS[layout].items() if k in ("sep", "decimal")})
    peer = time.process_time() - started
    times = f"{ours:.2f} s", f"{peer:.2f} s", f"{ours / peer:.1f}", f"{1e6 * ours / rows:.1f}"
    return [layout, f"{rows:,}", *times, f"{memory / rows:.0f}"]


def main() -> None:
    print(f"| {' | '.join(COLUMNS)} |\n|{'---|' * len(COLUMNS)}")
    # Each step gets a fresh process, so that the peak memory is its own.
    fresh = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as folder, fresh:
        for layout in LAYOUTS:
            for rows in map(int, sys.argv[1:] or SIZES):
                case = Path(folder) / "log.csv", rows, layout
                row = fresh.apply(measure, (*case, fresh.apply(write_log, case)))
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
