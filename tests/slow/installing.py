"""Copies of the checkout, the archives built from them, and new environments to install into."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PIP = ["-m", "pip", "--disable-pip-version-check"]
# Build with what is installed, and fetch nothing.
OFFLINE = ["--no-build-isolation", "--no-deps", "--no-index"]
JUNK = shutil.ignore_patterns(
    "__pycache__", ".*", "*.egg-info", "build", "dist", "*.so", "tutorials"
)


def environment(**settings):
    """Ours, less whatever points at the checkout or chooses a mode."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHONPATH", "PYBAYES_"))}
    return {**kept, "MPLBACKEND": "agg", **{k: str(v) for k, v in settings.items()}}


def attempt(*command, cwd, **settings):
    """Run a command away from our terminal; `stdout` of the result has both streams."""
    return subprocess.run(
        command,
        cwd=cwd,
        env=environment(**settings),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def run(*command, cwd, **settings):
    done = attempt(*command, cwd=cwd, **settings)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout[-8000:]}"
    return done.stdout


def copy_sources(folder):
    return shutil.copytree(ROOT, folder / "checkout", ignore=JUNK)


def copy_built(folder):
    """The sources with what `make build` made of them, so that little is compiled again."""
    tree = copy_sources(folder)
    suffix = f"{sysconfig.get_platform()}-{sys.implementation.cache_tag}"
    caches = shutil.ignore_patterns("__pycache__", ".*")
    shutil.copytree(ROOT / "build/compiled", tree / f"build/lib.{suffix}", ignore=caches)
    shutil.copytree(ROOT / f"build/temp.{suffix}", tree / f"build/temp.{suffix}")
    return tree


def build_wheel(tree, **settings):
    run(sys.executable, *PIP, "wheel", *OFFLINE, "--wheel-dir", "dist", ".", cwd=tree, **settings)
    (wheel,) = (tree / "dist").glob("*.whl")
    return wheel


def build_sdist(tree):
    code = "from setuptools import build_meta; build_meta.build_sdist('dist')"
    run(sys.executable, "-c", code, cwd=tree)
    (sdist,) = (tree / "dist").glob("*.tar.gz")
    return sdist


class Environment:
    """A new virtual environment, and an empty folder to work in."""

    def __init__(self, folder, python=sys.executable):
        run(python, "-m", "venv", folder / "venv", cwd=folder)
        self.python = folder / "venv" / "bin" / "python"
        self.folder = folder / "work"
        self.folder.mkdir()

    def run(self, *arguments, **settings):
        return run(self.python, *arguments, cwd=self.folder, **settings)

    def install(self, *arguments, **settings):
        return self.run(*PIP, "install", "--no-compile", *arguments, **settings)
