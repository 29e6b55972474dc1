import json
import os
import shutil
import subprocess
import sys

from tests.support.cli import run_cli
from tests.support.shared import CHECKOUT

PACKAGES = ("adapters", "agent", "api", "cli", "networks", "sim")


def test_an_installed_wheel_holds_every_file_and_heals_a_feeder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for package in PACKAGES:
        shutil.copytree(CHECKOUT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, source)
    install = ["install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target"]
    subprocess.run([sys.executable, "-m", "pip", *install, site, source], check=True)
    wanted = {path.relative_to(source) for package in PACKAGES for path in (source / package).rglob("*")}
    assert {path for path in wanted if not (site / "feedermend" / path).exists()} == set()
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = [sys.executable, "-c", "import feedermend.cli; print(feedermend.cli.__file__)"]
    assert subprocess.check_output(where, text=True, **elsewhere).startswith(str(site))
    assert json.loads(run_cli("demo", "cui9", "--fault", "bus:5", "--json", **elsewhere).stdout)["unserved_kw"] == 5000
