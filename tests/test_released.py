"""Programs written against a release keep working: its names, their modules and their arguments.

Each JSON file in `released/` was written by running this module on that release, and must never be
changed. It lists what the packages export, and each public member of the classes among that.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

import pybayes as pb

FOLDER = Path(__file__).with_name("released")
PACKAGES = ["", "datasets", "filters", "inference", "mcmc", "pdfs", "plot", "statespace", "sts"]


# Only the library can make these: their constructors take its private objects.
RESULTS = ("Fit", "Forecast", "Marginals", "Posterior")


def arguments(function):
    """Each argument as ``name``, ``name=default``, ``*name`` or ``**name``, with ``*`` as usual."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return [("*, " if p.kind is p.KEYWORD_ONLY else "") + str(p) for p in bare]


def exported(module):
    own = [n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__]
    return getattr(module, "__all__", [name for name in own if not name.startswith("_")])


def record():
    """Map ``module:name`` and ``module:Class.member`` to arguments, or to None if it takes none."""
    names = {}
    for package in PACKAGES:
        module = importlib.import_module(f"pybayes.{package}".rstrip("."))
        for name in exported(module):
            value = getattr(module, name)
            names[f"{module.__name__}:{name}"] = None
            if callable(value):
                home = f"{value.__module__}:{name}"
                names[home] = arguments(value)
            if inspect.isclass(value):
                for member, part in inspect.getmembers(value):
                    if not member.startswith("_") and not inspect.ismemberdescriptor(part):
                        names[f"{home}.{member}"] = arguments(part) if callable(part) else None
    return names


def find(path):
    module, _, names = path.partition(":")
    value = importlib.import_module(module)
    for name in names.split("."):
        value = getattr(value, name)
    return value


def still_takes(old, new):
    """Positional arguments keep their places, and new ones have defaults."""
    positional = [argument for argument in old if not argument.startswith("*")]
    plain = [argument.removeprefix("*, ") for argument in new]
    kept = [argument.removeprefix("*, ") for argument in old]
    required = {argument for argument in plain if "=" not in argument and argument[0] != "*"}
    relaxed = {argument.partition("=")[0] for argument in plain}
    in_place = [a.partition("=")[0] for a in new[: len(positional)]]
    return (
        in_place == [argument.partition("=")[0] for argument in positional]
        and all(argument in plain or argument in relaxed for argument in kept)
        and required <= set(kept)
    )


@pytest.fixture(params=sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def test_every_name_is_found(released):
    missing = []
    for path in released:
        try:
            find(path)
        except (ImportError, AttributeError):
            missing.append(path)
    assert missing == []


@pytest.mark.skipif(pb.COMPILED, reason="extension types show no signature for their constructors")
def test_every_call_is_still_accepted(released):
    calls = {
        path: (old, arguments(find(path)))
        for path, old in released.items()
        if old and not (".sts." in path and path.endswith(RESULTS))
    }
    assert {path: pair for path, pair in calls.items() if not still_takes(*pair)} == {}


if __name__ == "__main__":
    lines = [f"{json.dumps(path)}: {json.dumps(value)}" for path, value in record().items()]
    with (FOLDER / f"{pb.__version__}.json").open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
