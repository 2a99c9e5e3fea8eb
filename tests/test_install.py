import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from planted import planted

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_a_built_wheel_holds_everything_and_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("tensorcomp", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    wanted = {path.relative_to(source / "tensorcomp") for path in (source / "tensorcomp").rglob("*.py")}
    wanted |= {path.relative_to(source / "tensorcomp") for path in source.glob("tensorcomp/report/templates/*")}
    wanted |= {path.relative_to(source) for path in (source / "configs").rglob("*.yaml")}

    install = "install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, source
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    assert [path for path in wanted if not (site / "tensorcomp" / path).exists()] == []
    assert [path.name for path in site.glob("*.dist-info/licenses/*")] == ["LICENSE"]

    np.save(tmp_path / "data.npy", planted().array)
    environment = os.environ | {"PYTHONPATH": str(site), "TENSORCOMP_BACKEND": "torch"}
    command = [site / "bin" / "tensorcomp", "data.npy", "solver=core_nort", "output=out"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert np.isfinite(np.load(tmp_path / "out" / "completed.npy")).all()

    # Within a clone, Python finds the clone's package before the installed one.
    command = [sys.executable, "-m", "tensorcomp", "--help"]
    printed = subprocess.run(command, cwd=source, env=environment, check=True, capture_output=True, text=True).stdout
    assert "core_nort" in printed
