"""Simulate example_calls.csv.gz: four working weeks of an invented call centre.

python data/make_example_calls.py

Calls are Poisson within a day, but each day has a volume of its own. Two teams share one
first-come queue. Service is lognormal, and patience is exponential.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

OPENS = 8
CALLS_AN_HOUR = (40, 75, 100, 90, 65, 60, 80, 75, 55, 35)
VOLUME_CV, SERVICE_CV, MEAN_PATIENCE = 0.15, 0.8, 300
MEAN_SERVICE = {"senior": 170, "junior": 230}
AGENTS = ("senior",) * 3 + ("junior",) * 3


def one_day(date: pd.Timestamp, random: np.random.Generator) -> list[tuple[object, ...]]:
    volume = random.gamma(VOLUME_CV**-2, VOLUME_CV**2)
    counts = random.poisson(volume * np.array(CALLS_AN_HOUR))
    hours = OPENS + np.repeat(np.arange(len(counts)), counts) + random.random(counts.sum())
    sigma = np.sqrt(np.log1p(SERVICE_CV**2))
    free_at, rows = np.zeros(len(AGENTS)), []
    for arrival in np.sort(3600 * hours):
        stamp = date + pd.Timedelta(seconds=int(arrival))
        # Of the agents who are free, the first listed answers.
        agent = np.argmin(np.maximum(free_at, arrival))
        wait, patience = max(0, free_at[agent] - arrival), random.exponential(MEAN_PATIENCE)
        if patience < wait:
            rows.append((stamp, round(patience), "", "abandoned", ""))
            continue
        service = MEAN_SERVICE[AGENTS[agent]] * random.lognormal(-(sigma**2) / 2, sigma)
        free_at[agent] = arrival + wait + service
        rows.append((stamp, round(wait), round(service), "served", AGENTS[agent]))
    return rows


def main() -> None:
    random = np.random.default_rng(1)
    rows = [row for day in pd.bdate_range("2025-03-03", periods=20) for row in one_day(day, random)]
    log = pd.DataFrame(rows, columns=["arrival", "wait", "service", "outcome", "station"])
    path = Path(__file__).with_name("example_calls.csv.gz")
    log.to_csv(path, index=False, compression={"method": "gzip", "mtime": 0})


if __name__ == "__main__":
    main()
