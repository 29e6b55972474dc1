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


def test_the_layers_import_only_downwards():
    forbidden = {"agent": ("adapters", "sim", "cli", "api"), "adapters": ("sim", "cli", "api"), "sim": ("cli", "api")}
    for package, others in forbidden.items():
        for path in (CHECKOUT / package).rglob("*.py"):
            dots = "." * len(path.relative_to(CHECKOUT).parts)
            text = path.read_text(encoding="utf-8")
            assert not [other for other in others if f"from {dots}{other}" in text], path
