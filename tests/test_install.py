"""The package as a user gets it: installed outside the checkout."""

import json
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_compares_the_routes_and_runs_the_readme(source, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    run(sys.executable, "-m", "venv", "environment", cwd=tmp_path)
    python = tmp_path / "environment" / "bin" / "python"
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("git", "clone", ROOT, "clone", cwd=tmp_path)
        run(sys.executable, "-m", "build", "--wheel", "--outdir", ".", "clone", cwd=tmp_path)
        (target,) = tmp_path.glob("*.whl")
    run(python, "-m", "pip", "install", "--no-deps", target, cwd=tmp_path)
    # The dependencies are borrowed from this environment, which saves downloading them again.
    packages = run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))", cwd=tmp_path).strip()
    Path(packages, "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert run(python, "-c", "import dto.models; print(dto.models.__file__)", cwd=tmp_path).startswith(packages)
    rows = json.loads(run(python.with_name("dto"), "compare", "ddft-flow-1d", "--json", cwd=tmp_path))
    assert [row["method"] for row in rows] == ["ipopt", "newton-krylov", "fixed-point"]
    assert [row["cost"] for row in rows] == pytest.approx([0.009620872] * 3, rel=1e-3)
    readme = (ROOT / "README.md").read_text("utf-8")
    (tmp_path / "slab.py").write_text(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], "utf-8")
    printed, shown = (re.findall(r"cost (\d+)", each)[0] for each in (run(python, "slab.py", cwd=tmp_path), readme))
    assert float(printed) == pytest.approx(float(shown), rel=1e-5)
    assert (tmp_path / "slab.png").exists()


def test_every_package_is_listed_for_the_wheel():
    listed = (ROOT / "pyproject.toml").read_text()
    for marker in (ROOT / "dto").rglob("__init__.py"):
        assert f'"{".".join(marker.parent.relative_to(ROOT).parts)}"' in listed
