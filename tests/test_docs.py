"""The examples in the README and the docs run, and their links lead somewhere."""

import doctest
import re
import shlex
import shutil
from glob import glob

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from skimage import data as samples

import dvq
from dvq import quantizers
from dvq.cli import COMMANDS, main
from dvq.measures import kinds, specs
from tests.conftest import ROOT

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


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


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh", "python")])
def test_examples_run(newcomer, page):
    names = {}
    for language, code in blocks(page, "sh", "python", "toml"):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        elif language == "toml":
            if named := re.match(r"# (\S+\.toml)\n", code):
                (newcomer / named[1]).write_text(code, encoding="utf-8")
        else:
            for line in filter(None, (shlex.split(x, True) for x in code.replace("\\\n", " ").splitlines())):
                assert line[0] == "dvq"
                words = [match for word in line[1:] for match in ("*" in word and glob(word)) or [word]]
                result = CliRunner().invoke(main, words)
                assert result.exit_code == 0, f"{line}: {result.output}"


def test_the_measure_and_the_quantizer_of_the_architecture_page_work(newcomer, monkeypatch):
    for name, (_, code) in zip(("dark", "two_stage"), blocks("architecture.md", "py"), strict=True):
        (newcomer / name).mkdir()
        (newcomer / name / f"{name}.py").write_text(code, encoding="utf-8")
    monkeypatch.setattr(kinds, "__path__", [*kinds.__path__, str(newcomer / "dark")])
    monkeypatch.setattr(specs, "_all_names", specs._all_names.__wrapped__)
    monkeypatch.setattr(quantizers, "__path__", [*quantizers.__path__, str(newcomer / "two_stage")])
    monkeypatch.setattr(quantizers, "NAMES", [*quantizers.NAMES, "two-stage"])
    errors, vectors = [], np.load("vectors.npy")[:, :4]
    for scheme in ("memoryless", "two-stage"):
        model = dvq.train("photo.png", k=16, scheme=scheme, measure="dark:gain=3")
        decoded = dvq.decode(dvq.encode("photo.png", model), model)
        errors.append(np.square(decoded - np.asarray(Image.open("photo.png"), float)).mean())
    assert errors[1] < 0.7 * errors[0]
    model = dvq.train(vectors, k=16, scheme="two-stage")
    error = np.square(model.decode(model.encode(vectors)) - vectors).mean()
    assert error == pytest.approx(model.settings["distortion"])
    assert error < 0.5 * dvq.train(vectors, k=16).settings["distortion"]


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
