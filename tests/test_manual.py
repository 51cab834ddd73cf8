"""The examples of the manual, the docstrings and the README give what they say."""

import doctest
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [page for page in sorted(ROOT.glob("doc/**/*.rst")) if page.parent.name != "tutorials"]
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


@pytest.mark.parametrize("environment", [COMPILED, PURE], ids=["compiled", "pure"])
def test_docstring_examples(environment, tmp_path):
    command = [sys.executable, __file__]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_readme_example(tmp_path):
    blocks = (ROOT / "README.md").read_text("utf-8").split("```python")[1:]
    code = "".join(block.split("```")[0] for block in blocks)
    printed = subprocess.check_output([sys.executable, "-c", code], env=COMPILED, cwd=tmp_path)
    assert printed.startswith(b"[798.37")
    assert (tmp_path / "co2.png").stat().st_size > 10_000


if __name__ == "__main__":
    import numpy as np

    import pybayes as pb

    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    packages = [pb, pb.statespace, pb.sts, pb.mcmc, pb.inference, pb.plot, pb.datasets]
    public = [value for package in packages for value in vars(package).values() if callable(value)]
    ours = [value for value in public if getattr(value, "__module__", "").startswith("pybayes")]
    members = [getattr(value, name, None) for value in ours for name in dir(value)]
    for text in {value.__doc__ for value in ours + members if isinstance(value.__doc__, str)}:
        if ">>>" in text and ("pb." in text or "sts." in text):
            names = {"np": np, "pb": pb, "sts": pb.sts}
            runner.run(doctest.DocTestParser().get_doctest(text, names, text[:60], None, 0))
    assert runner.tries > 20
    sys.exit(runner.failures)
