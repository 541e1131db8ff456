"""The examples in the README and the docs run, and their links lead somewhere."""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
import sys
from glob import glob
from pathlib import Path

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from PIL import Image
from skimage import data as samples

import dvq
from dvq.cli import COMMANDS, main
from tests.cluster.processes import until
from tests.conftest import ROOT

PAGES = {name: ROOT / name for name in ("README.md", "CONTRIBUTING.md")} | {
    page.relative_to(ROOT / "docs").as_posix(): page for page in sorted((ROOT / "docs").rglob("*.md"))
}


def blocks(page, *languages):
    text = PAGES[page].read_text(encoding="utf-8")
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.fixture
def newcomer(tmp_path, monkeypatch):
    """A folder with the files that the examples name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    (tmp_path / "photos").mkdir()
    for name in ("astronaut", "coffee"):
        Image.fromarray(getattr(samples, name)()[:192, 100:356]).save(f"photos/{name}.png")
    photo = Image.fromarray(samples.chelsea()[60:210, 120:320])
    photo.save("photo.png")
    photo.save("photo.jpg", quality=20)
    np.save("vectors.npy", np.random.default_rng(0).normal(size=(2000, 16)).astype(np.float32))
    shutil.copytree(ROOT / "jobs", "jobs")
    return tmp_path


@pytest.fixture
def start(monkeypatch):
    """Starts a tutorial's `$ dask ... &`, as it is written but on free ports."""
    processes = []

    def start(line):
        words = shlex.split(line.replace(":8787", ":0"))
        assert words[:2] == ["$", "dask"] and words[-1] == "&"
        monkeypatch.setenv("DVQ_WORKER_WAIT_SECONDS", "180")  # for a busy machine
        port = ["--port", "0"] * (words[2] == "scheduler")
        processes.append(psutil.Popen([sys.executable, "-m", *words[1:-1], *port]))
        until(Path("cluster.json").exists)

    yield start
    for process in [*(child for each in processes for child in each.children(recursive=True)), *processes]:
        process.kill()
    psutil.wait_procs(processes)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh", "python")])
def test_examples_run(newcomer, start, page):
    """A tutorial also starts its own cluster, and leaves the picture that its page shows."""
    names, is_tutorial = {}, page.startswith("tutorials/")
    for language, code in blocks(page, "sh", "python", "toml", *["console"] * is_tutorial):
        if language == "python":
            exec(compile(code, page, "exec"), names)
            for picture in re.findall(r'savefig\("(.*?)"', code):
                assert Image.open(picture).size == Image.open(ROOT / "docs/images" / picture).size
        elif language == "console":
            for line in code.splitlines():
                start(line)
        elif language == "toml":
            if named := re.match(r"# (\S+\.toml)\n", code):
                (newcomer / named[1]).write_text(code, encoding="utf-8")
        else:
            for line in filter(None, (shlex.split(x, True) for x in code.replace("\\\n", " ").splitlines())):
                assert line[0] == "dvq"
                words = [match for word in line[1:] for match in ("*" in word and glob(word)) or [word]]
                result = CliRunner().invoke(main, words)
                assert result.exit_code == 0, f"{line}: {result.output}"


@pytest.mark.parametrize("name", dvq.__all__)
def test_the_examples_in_docstrings_run(newcomer, name):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(getattr(dvq, name), name, globs={"dvq": dvq, "np": np}):
        assert not runner.run(example).failed


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text(encoding="utf-8")
    ):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_the_api_page_names_all_that_is_public():
    text = PAGES["api.md"].read_text(encoding="utf-8")
    assert set(re.findall(r"`dvq\.(\w+)", text)) - {"__version__"} == set(dvq.__all__)
    assert set(re.findall(r"`dvq ([\w-]+)`", text)) == set(COMMANDS)
    assert all(getattr(dvq, name).__doc__ for name in dvq.__all__)


def test_the_site_links_the_pages_that_docstrings_name_and_lists_their_parameters():
    pytest.importorskip("sphinx")
    conf, lines = runpy.run_path(ROOT / "docs/conf.py"), inspect.getdoc(dvq.train).splitlines()
    conf["_readable"](None, "function", "dvq.train", dvq.train, None, lines)
    text = "\n".join(lines)
    assert ":doc:`/inputs`" in text and ".md" not in text and ".. rubric:: Parameters\n\n**data** : " in text
    assert "| Pictures only | |" in conf["_commands"]()
