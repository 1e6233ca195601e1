"""From a real month's log to a day's plan: with skills, and with optimal routing and an outsourcer.

    python benchmarks/bank.py LOG [skills] [outsourcer]

LOG is July 1999 of the Technion's "Anonymous Bank" data, organised by Ilan Guedj and Avi
Mandelbaum, which is not part of this project. Each time is that of the whole command `lpbandit
plan`, by the clock, with the kernels already compiled. The teams are invented.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

TARGET_SECONDS = 60
READING = (
    *("--weekdays", "Sun-Thu", "--hours", "07:00-24:00", "--drop-unqueued"),
    *("--column", "arrival=date+vru_exit", "--column", "wait=q_time"),
    *("--column", "service=ser_time", "--outcome", "AGENT=served"),
    *("--outcome", "HANG=abandoned", "--outcome", "PHANTOM=drop"),
)
TARGETS = {"service_level_time": 20, "min_service_level": 0.8, "max_abandon_fraction": 0.05}
STATIONS = {
    "PS": ["general", "senior"],
    "NW": ["general", "specialist"],
    "NE": ["specialist", "senior"],
    "IN": ["specialist", "senior"],
    "PE": ["senior", "specialist"],
    "TT": ["general", "senior"],
}
SKILLS = {
    "stations": [
        {"name": "general", "server_cost": 0.007},
        {"name": "specialist", "server_cost": 0.008},
        {"name": "senior", "server_cost": 0.009},
    ],
    "classes": [
        {"name": name, "stations": teams, "priority": int(name == "NE")}
        for name, teams in STATIONS.items()
    ],
    "targets": TARGETS
    | {f"{name}.min_service_level": 0.85 if name == "NE" else 0.7 for name in STATIONS},
}
OUTSOURCER = {
    "stations": [
        {"name": "senior", "server_cost": 0.009, "max_servers": 6, "mean_service_time": 165},
        {"name": "junior", "server_cost": 0.007, "max_servers": 12, "mean_service_time": 205},
        {"name": "outsourcer", "servers": 4, "call_cost": 2.2, "mean_service_time": 200},
    ],
    "targets": TARGETS,
}
CASES = {
    "skills": {"By call type, three teams": (SKILLS, "--column", "class=type")},
    "outsourcer": {
        "Optimal routing": (OUTSOURCER, "--policy", "optimal"),
        "The same, for the average day": (OUTSOURCER, "--policy", "optimal", "--average-day"),
    },
}


def planned(log: str, teams: dict[str, Any], *options: str) -> tuple[dict[str, Any], float]:
    """The plan, and the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "teams.json")
        path.write_text(json.dumps(teams))
        command = [sys.executable, "-m", "lpbandit", "plan", log, str(path), "--json"]
        started = time.perf_counter()
        run = subprocess.run([*command, *READING, *options], stdout=subprocess.PIPE, check=True)
        return json.loads(run.stdout), time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    given = parser.parse_args()
    print(f"| Plan | Periods | Seconds (target {TARGET_SECONDS}) | Cost | Above the bound |")
    print("|---|--:|--:|--:|--:|")
    for case in given.cases or CASES:
        for title, arguments in CASES[case].items():
            planned(given.log, *arguments, "--hours", "10:00-10:30")  # Compiles the kernels.
            plan, seconds = planned(given.log, *arguments)
            gap = plan["cost"] / plan["lower_bound"] - 1
            cells = title, len(plan["periods"]), f"{seconds:.0f}", f"{plan['cost']:,.0f}"
            print("|", " | ".join(map(str, cells)), f"| {gap:.1%} |", flush=True)


if __name__ == "__main__":
    main()
