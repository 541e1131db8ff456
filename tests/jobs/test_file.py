import os

import pytest

from dvq import InputError
from dvq.jobs.file import read_job
from tests.conftest import ROOT


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **overrides):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return read_job(tmp_path / "job.toml", overrides)

    return read


SWEEP = """
[variables]
out = "out"
seed = 3
names = ["a", "b"]
model = "{out}/{k}-{block}.zarr"
[sweep]
k = [4, 8]
block = ["2x2"]
[[steps]]
command = "train"
data = ["{here}/{*names}.png", "{{literal}}.png"]
k = "{k}"
seed = "{seed}"
output = "{model}"
[[steps]]
name = "compare"
command = "evaluate"
model = ["first", "{*model}"]
pictures = "{names}"
quality = "{*k}"
"""


def test_variables_and_sweeps(read, tmp_path):
    steps = read(SWEEP).steps
    assert [step.name for step in steps] == ["train (k=4, block=2x2)", "train (k=8, block=2x2)", "compare"]
    data = [f"{tmp_path}/a.png", f"{tmp_path}/b.png", "{literal}.png"]
    assert steps[1].arguments == {"data": data, "k": 8, "seed": 3, "output": "out/8-2x2.zarr"}
    models = ["first", "out/4-2x2.zarr", "out/8-2x2.zarr"]
    assert steps[2].arguments == {"model": models, "pictures": ["a", "b"], "quality": [4, 8]}


def test_set_reads_values_as_toml_but_leaves_text_as_text(read):
    steps = read(SWEEP, k="16", seed="7", out="2024", block='["1x1", "4x4"]').steps
    assert [(s.arguments["k"], s.arguments["seed"], s.output) for s in steps[:-1]] == [
        (16, 7, "2024/16-1x1.zarr"),
        (16, 7, "2024/16-4x4.zarr"),
    ]
    with pytest.raises(InputError, match="Did you mean seed"):
        read(SWEEP, sead="1")


def test_a_sweep_of_tables_and_a_list_within_a_sweep(read):
    plan = read("""
        sweep = {row = [{k = 2, tag = "few"}, {k = 9, tag = "many"}], seed = [0, 1]}
        steps = [{command = "evaluate", model = "{*row.tag}-{seed}"}, {command = "train", k = "{row.k}"}]
    """)
    assert [step.arguments for step in plan.steps] == [
        {"model": ["few-0", "many-0"]},
        {"model": ["few-1", "many-1"]},
        {"k": 2},
        {"k": 9},
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_files_as_windows_saves_them(read, encoding):
    assert read(SWEEP.replace("\n", "\r\n"), encoding) == read(SWEEP)


def test_the_id_follows_what_the_job_does(read):
    assert read(SWEEP).id == read(f"# a comment\n{SWEEP}").id != read(SWEEP, seed=4).id
    assert read(f'name = "<b>Ünï code/.."\n{SWEEP}').id.startswith("b-n-code-")


def test_samples_are_the_photographs_of_scikit_image(read):
    (step,) = read('steps = [{command = "info", path = "{samples}/camera.png"}]').steps
    assert os.path.isfile(step.arguments["path"])


STEP = '[[steps]]\ncommand = "info"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "at least one [[steps]]"),
        ("steps = [1]", "at least one [[steps]]"),
        ('[steps]\ncommand = "info"', "with two brackets"),
        ('[[step]]\ncommand = "info"', "unknown key 'step'. Did you mean steps?"),
        ("[[steps]]\nk = 1", "step 1: command is missing"),
        ('[[steps]]\ncommand = "trian"', "unknown command 'trian'. Did you mean train?"),
        ('[[steps]]\ncommand = "os.system"', "unknown command"),
        (STEP + "path = “a”", "line 3, column 8): path = “a”. Use straight quotes"),
        (STEP + r'path = "C:\Users"', "'single quotes'"),
        (STEP + 'path =\xa0"a"', "no-break space"),
        (STEP + 'path = "{sample}"', "unknown variable 'sample'. Did you mean samples?"),
        (STEP + 'path = "{here.__class__}"', "unknown variable"),
        (STEP + "workers = 2", "top of the file"),
        (STEP + "max-iter = 1\nmax_iter = 2", "max-iter is given twice"),
        ('workers = "2"\n' + STEP, "workers must be a whole number"),
        ("sweep.k = 4\n" + STEP, "the sweep k must be a list"),
        ("sweep.k = [4]\nvariables.k = 4\n" + STEP, "both a variable and a sweep"),
        ('variables = {a = "{b}", b = "{a}"}\n' + STEP + 'path = "{a}"', "a -> b -> a"),
        ('variables.a = "{*a}"\n' + STEP + 'path = "{a}"', "defined by itself"),
        ("variables.a = [1]\n" + STEP + 'path = "x{a}"', "{*a} gives one string for each item"),
        (f"sweep = {{a = {[0] * 101}, b = {[0] * 101}}}\n" + STEP + 'path = "{a}{b}"', "more than 10,000"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=r"job\.toml: ") as refusal:
        read(text)
    assert message in str(refusal.value)


@pytest.mark.parametrize("path", sorted(ROOT.glob("jobs/*.toml")), ids=lambda path: path.name)
def test_each_shipped_job_has_valid_steps(path):
    from dvq.jobs.checks import prepared

    assert [prepared(step) for step in read_job(path).steps]


def test_an_evaluation_names_its_input_data_or_pictures(read):
    step = '[[steps]]\ncommand = "evaluate"\nmodel = "m.zarr"\n'
    assert read(step + 'data = "x.npy"').id == read(step + 'pictures = "x.npy"').id
    with pytest.raises(InputError, match="give only one"):
        read(step + 'data = "x.npy"\npictures = "x.npy"')
