"""From a real log to a plan by type of call, for three teams with overlapping skills.

    python benchmarks/planning_bank.py JULY

JULY is the path of July 1999 of the Technion's "Anonymous Bank" data, organised by Ilan Guedj and
Avi Mandelbaum. It does not come with lpbandit. The teams are invented. The time is that of the
whole command, and the target is a minute.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TARGET_SECONDS = 60
READING = (
    "--weekdays Sun-Thu --hours 07:00-24:00 --drop-unqueued --column arrival=date+vru_exit "
    "--column wait=q_time --column service=ser_time --column class=type --outcome AGENT=served "
    "--outcome HANG=abandoned --outcome PHANTOM=drop"
)
TARGETS = (
    "--target service_level_time=20s --target min_service_level=80% "
    "--target max_abandon_fraction=5% --target NE.min_service_level=85%"
)
TEAMS = """\
name,server_cost,shrinkage,skills
general,24/hour,30%,PS; PE; NW; TT
specialist,28/hour,30%,NE; IN; PE
senior,32.40/hour,25%,PS; NW; NE; IN; TT
"""
COLUMNS = ("Calls", "Periods", "Time", "Of the target", "Cost", "Lower bound", "Answered in 20 s")


def timed_plan(log: str, teams: Path, *options: str) -> tuple[dict, float]:
    command = [sys.executable, "-m", "lpbandit", "plan", log, str(teams), "--json", *options]
    started = time.perf_counter()
    run = subprocess.run([*command, *READING.split(), *TARGETS.split()], capture_output=True)
    if run.returncode:
        sys.exit(run.stderr.decode())
    return json.loads(run.stdout), time.perf_counter() - started


def main(log: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        teams = Path(folder) / "teams.csv"
        teams.write_text(TEAMS)
        timed_plan(log, teams, "--period", "17h", "--effort", "0.1", "--days", "1")  # To compile.
        plan, seconds = timed_plan(log, teams)
    row = [f"{plan['fit']['calls']:,}", str(len(plan["periods"])), f"{seconds:.0f} s"]
    row += [f"{seconds / TARGET_SECONDS:.2f}", f"{plan['cost']:,.0f}"]
    row += [f"{int(plan['lower_bound']):,}", f"{plan['service_level']:.1%}"]
    print(f"| {' | '.join(COLUMNS)} |\n|{'---|' * len(COLUMNS)}\n| {' | '.join(row)} |")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
