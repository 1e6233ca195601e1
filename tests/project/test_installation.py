"""Installed away from the checkout, the package still has its examples and tables."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from cases import ROOT

GIT = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def from_wheel(folder):
    python("-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def from_git(folder):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    for name in ("lpbandit", "models", "data"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        subprocess.run([*GIT, *command], cwd=folder, check=True, capture_output=True)
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_installed_package_runs_the_main_job(tmp_path, source):
    site, work = tmp_path / "site", tmp_path / "source"
    work.mkdir()
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    python("-m", "pip", "install", *offline, "--target", site, source(work))
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    result = json.loads(python("-m", "lpbandit", "compare", "two_stations", "--json", **elsewhere))
    assert round(result["optimum"], 4) == 2.0658
    script = "from lpbandit.io.bundled import folder; print(folder('data') / 'table1.csv')"
    table = python("-c", script, **elsewhere).strip()
    assert table.startswith(str(site))
    assert os.path.isfile(table)
