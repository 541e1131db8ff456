"""The public surface as JSON. `python -m tests.release.surface` prints it, to pin a new release."""

import inspect
import json
import tomllib
from importlib import import_module
from pathlib import Path

import dvq
from dvq.cli import COMMANDS
from dvq.jobs import commands, file


def parameters(function):
    """Each parameter's position (None if it is passed by name only) and default."""
    return {
        name: {
            "position": None if each.kind is each.KEYWORD_ONLY else position,
            "default": "required" if each.default is each.empty else repr(each.default),
        }
        for position, (name, each) in enumerate(inspect.signature(function).parameters.items())
    }


def callables():
    found = {name: getattr(dvq, name) for name in dvq.__all__ if name != "transforms"}
    for name, value in vars(dvq.transforms).items():
        if name[0] != "_" and getattr(value, "__module__", None) == "dvq.transforms":
            found[f"transforms.{name}"] = value
    for owner in ("LBG", "Model", "Job"):
        for name, value in inspect.getmembers(found[owner], inspect.isfunction):
            if name[0] != "_" and value.__module__.startswith("dvq"):
                found[f"{owner}.{name}"] = value
    return {name: value for name, value in found.items() if name not in ("InputError", "DvqWarning")}


def surface():
    modules = {name: import_module(f"dvq.cli.{name.replace('-', '_')}") for name in COMMANDS}
    project = tomllib.loads((Path(dvq.__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    return {
        "signatures": {name: parameters(value) for name, value in callables().items()},
        "names": {
            "dvq": sorted(dvq.__all__),
            "extras": sorted(project["optional-dependencies"]),
            "job steps": sorted(f"{name}={each.function}" for name, each in commands.COMMANDS.items()),
            "job keys": sorted(file._KEYS),
        }
        | {
            f"dvq {name}": sorted(
                flag for each in module.command.params for flag in each.opts if flag.startswith("-")
            )
            for name, module in modules.items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
