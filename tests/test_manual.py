"""The manual builds without a warning, and its examples and the README's give what they say."""

import doctest
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "doc").rglob("*.rst"))
PURE = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
COMPILED = {**os.environ, "MPLBACKEND": "agg"}


@pytest.mark.parametrize("environment", [COMPILED, PURE], ids=["compiled", "pure"])
def test_examples(environment, tmp_path):
    pages = [
        page for page in PAGES if doctest.DocTestParser().get_examples(page.read_text("utf-8"))
    ]
    assert len(pages) > 1
    options = ["-o", "ELLIPSIS", "-o", "NORMALIZE_WHITESPACE"]
    command = [sys.executable, "-m", "doctest", *options, *pages]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_manual_builds(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", ROOT / "doc", tmp_path]
    done = subprocess.run(command, env=PURE, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_readme_example(tmp_path):
    code = (ROOT / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    printed = subprocess.check_output([sys.executable, "-c", code], env=COMPILED, cwd=tmp_path)
    assert printed.startswith(b"[798.37")
    assert (tmp_path / "co2.png").stat().st_size > 10_000
