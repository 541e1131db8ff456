"""What a release offers beyond its signatures, a line for each thing. Some of it shows only in a run.

`python -m tests.release.offered > tests/fixtures/offered-VERSION.txt` pins a new release.
"""

import contextlib
import inspect
import json
import re
import tempfile
import typing
import warnings
from importlib import import_module
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import click
import numpy as np
from distributed import Client, LocalCluster
from PIL import Image

import dvq
from dvq.cli import COMMANDS
from dvq.jobs import commands
from dvq.measures import specs
from dvq.pictures import schemes

FIXTURES = Path(__file__).parents[1] / "fixtures"
JOB = '[[steps]]\ncommand = "train"\ndata = "{}/rows.npy"\nk = 2\noutput = "{}"\n'


def flags():
    for name in COMMANDS:
        for each in import_module(f"dvq.cli.{name.replace('-', '_')}").command.params:
            if isinstance(each, click.Argument):
                yield from [f"dvq {name} takes several {each.name}"] * (each.nargs < 0)
                yield from [f"dvq {name} needs no {each.name}"] * (not each.required)
                continue
            for flag in (f"dvq {name} {flag}" for flag in each.opts + each.secondary_opts):
                yield f"{flag} is {max(each.opts, key=len)}, with {'no' if each.is_flag else 'a'} value"
                yield from (f"{flag}={choice}" for choice in getattr(each.type, "choices", ()))
                yield from [f"{flag} repeats"] * each.multiple
                yield from [f"{flag} may be left out"] * (not each.required)


def _literals(hint):
    inner = typing.get_args(hint)
    return inner if typing.get_origin(hint) is typing.Literal else [x for it in inner for x in _literals(it)]


def job_keys():
    for name, command in commands.COMMANDS.items():
        function = inspect.unwrap(getattr(dvq, command.function))
        for key, parameter in inspect.signature(function).parameters.items():
            yield f"step {name} {key}"
            yield from [f"step {name} {key} is a file"] * (key in commands.INPUTS)
            yield from (f"step {name} {key}={choice}" for choice in _literals(parameter.annotation))


def specs_and_their_options():
    for name in specs.names():
        yield from (f"measure {name}:{key}" for key in ["", *specs._kind(name).parameters()])
    for name in schemes.names():
        keys = schemes.picture_scheme(name, 4, None).parameters()
        yield from (f"scheme {name}:{key}" for key in ["", *keys])


def members(name, value):
    """The path to each key and attribute of a result."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{name}[{key}]"
            yield from members(f"{name}[{key}]", item)
    elif isinstance(value, list):
        for item in value:
            yield from members(f"{name}[]", item)
    if type(value).__module__.startswith("dvq"):
        base = next(kind for kind in type(value).__mro__ if not kind.__module__.startswith("dvq"))
        yield f"{name} is {base.__name__}"
        for key in (key for key in dir(value) if key[0] != "_" and not hasattr(base, key)):
            yield f"{name}.{key}"
            found = getattr(value, key)
            yield from members(f"{name}.{key}", found() if key == "as_dict" else found)


def results():
    rows = np.random.default_rng(0).integers(256, size=(256, 4)).astype(float)
    np.save("rows.npy", rows)
    for name in ("a.png", "a.jpg"):
        Image.fromarray(rows.reshape(32, 32).astype(np.uint8)).save(name)
    model = dvq.train(rows, "m.zarr", k=2, workers=1)
    blocks = FIXTURES / "schemes-v1/memoryless.zarr"
    Path("job.toml").write_text(JOB.format(Path.cwd(), "step.zarr"))
    found = {
        "train": model,
        "ingest": dvq.ingest("rows.npy", "store.zarr"),
        "encode": dvq.encode("a.png", blocks, "a.dvq"),
        "index": dvq.index(rows, "rows.faiss", factory="IVF2,Flat", workers=1),
        "evaluate vectors": dvq.evaluate(rows, model, workers=1),
        "evaluate quantizer": dvq.evaluate("a.png", blocks, workers=1),
        "evaluate decoder": dvq.evaluate("a.png", method="idct", quality=50, workers=1),
        "restore_files": dvq.restore_files("a.jpg", "restored.png", method="idct", workers=1),
        "run": dvq.run("job.toml", workers=1),
        "status": dvq.status(str(FIXTURES / "status-v1.json")),
        "window_snr": dvq.window_snr(),
    }
    paths = ["rows.npy", "m.zarr", "store.zarr", "a.dvq", "a.png", "a.jpg"]
    paths += [FIXTURES / name for name in ("labels-v1.zarr", "v1.checkpoint", "decoder-v1.zarr")]
    return found | {f"info {Path(path).name}": dvq.info(path) for path in paths}


def routes():
    Path("job.toml").write_text(JOB.format(Path.cwd(), Path.cwd() / "submitted.zarr"))
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster),
    ):  # fmt: skip
        yield from members("submit", job := dvq.submit("job.toml", scheduler=cluster.scheduler_address))
        yield from members("wait", job.wait(120))
        root = f"http://127.0.0.1:{cluster.scheduler.http_server.port}"
        for path in ("/dvq", "/dvq.js", "/dvq.json", "/prefix/dvq.json", "/metrics"):
            with build_opener(ProxyHandler({})).open(root + path) as answer:
                kind, text = answer.headers.get_content_type(), answer.read().decode()
            yield f"GET {path} is {kind}"
            if path == "/dvq.json":
                yield from members(f"GET {path}", json.loads(text))
        yield from (f"GET /metrics {name}" for name in re.findall(r"^# TYPE (dvq_\w+)", text, re.MULTILINE))


def offered():
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore"),
    ):
        found = {*flags(), *job_keys(), *specs_and_their_options()}
        found |= {line for name, value in results().items() for line in members(name, value)}
        return found | set(routes())


if __name__ == "__main__":
    print("\n".join(sorted(offered())))
