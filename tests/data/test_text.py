import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dvq
from dvq.errors import DvqWarning, InputError
from dvq.readers.vectors.lines import read_text
from dvq.readers.vectors.text import read_numbers

VALUES = [[1.5, -20.25, 3000], [4, 5.125, -6], [0.5, 80, 9]]
CLEAN = "1.5,-20.25,3000\n4,5.125,-6\n0.5,80,9\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def labelled(header, label):
    return header + "\n" + "".join(f"{label.format(i)},{line}\n" for i, line in enumerate(CLEAN.split()))


def parse(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "t.csv")).write_text(text, "utf-8")
        return read_numbers(path).tolist()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    text = "größe,€,c\n" + CLEAN
    (path := tmp_path / "t.csv").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_numbers(path).tolist() == VALUES
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read_text(path) == text
    assert ["line 1" in str(warning.message) for warning in caught] == [True] * (encoding == "cp1252")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        *(CLEAN.replace(",", delimiter) for delimiter in [",", ", ", ";", "\t", "   ", " \t", "|", ",\t"]),
        *(GERMAN.replace(";", delimiter) for delimiter in [";", "\t", " "]),
        CLEAN.replace(",", "\t").replace("\t", " ", 1),
        "sep=;\na;b;c\n" + GERMAN,
        GERMAN.replace("3000", "3.000,0"),
        GERMAN.replace("3000", "3\u00a0000"),
        CLEAN.replace("3000", '"3,000.0"'),
        CLEAN.replace("3000", "3.0D+03"),
        CLEAN.replace("-", "−"),
        CLEAN.replace("-6", "(6)"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
        "Survey 2024\n\nx1,x2,x3\nm,-,kg\n" + CLEAN,
        "Survey, second run,,\n" + CLEAN,
        "# made by a script, 2024\n" + CLEAN + "# end\n",
        "a,b,c\n" + CLEAN.replace("\n", "\na,b,c\n", 1),
    ],
)
def test_ways_to_save_one_table(text):
    assert parse(text) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        labelled("id,a,b,c", "7{}"),
        labelled("# id,a,b,c", "7{}"),
        labelled("SampleID,a,b,c", "7{}"),
        labelled(",0,1,2", "{}"),
        labelled("name,a,b,c", '"Smith, J {}"'),
        labelled("name,a,b,c", "plot {}").replace(",", "\t"),
        labelled("", "row{}"),
        "0,1,2\n" + CLEAN,
        "none,a,b,c\n," + CLEAN.replace("\n", "\n,"),
    ],
)
def test_what_is_left_out_is_said(text):
    with pytest.warns(DvqWarning, match="column 1|line 1"):
        assert parse(text) == VALUES


def test_a_column_that_counts_the_rows():
    rows = "".join(f"{row},{row * row}\n" for row in range(1, 13))
    with pytest.warns(DvqWarning, match="left out"):
        assert parse(rows)[2] == [9]
    with pytest.warns(DvqWarning, match="is kept"):
        assert parse("t,y\n" + rows)[2] == [3, 9]
    with pytest.warns(DvqWarning, match="is kept"):
        assert parse(rows.split("\n", 1)[1])[1] == [3, 9]


@pytest.mark.parametrize("delimiter", "\t;")
def test_a_decimal_mark_that_shows_late(delimiter):
    assert parse(("1|2\n" * 1100 + "1,5|2,250").replace("|", delimiter))[-1] == [1.5, 2.25]
    assert parse(("1.250|2\n" * 1100 + "1,5|2").replace("|", delimiter))[0] == [1250, 2]


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "empty"),
        pytest.param("1 " * 65537, "the limit is 65,536", id="wide"),
        ("a,b\nc,d\n", "no table of numbers"),
        (CLEAN + "1,2\n", "line 4: expected 3 values"),
        (CLEAN + "1,2,3,4\n", "line 4: expected 3 values"),
        (CLEAN + "1,,3\n", "line 4, column 2: a value is missing"),
        ("a,b,c\n" + CLEAN + "1,NaN,3\n", r"line 5, column 2 \(b\): 'NaN'"),
        ("nan,nan,nan\n" + CLEAN, "line 1"),
        ("1,2o,3\n" + CLEAN, "line 1, column 2"),
        ("#DIV/0!,2,3\n" + CLEAN, "line 1, column 1"),
        (CLEAN + "1,1e999,3\n", "line 4"),
        ("1,5%\n2,6%\n", "line 1, column 2"),
        (labelled("name,a,b,c", "x") + "Total,6,64.875,3003\n", "line 5: a row of totals"),
        ("1,234\t5\n2,345\t6\n", "line 1.*decimals or thousands"),
        ("1.234;5\n2.345;6\n", "line 1.*decimals or thousands"),
        ("1,5;2\n2.5;3\n", "line 1 has '1,5' and line 2 has '2.5'"),
    ],
)
def test_refusals_name_the_line(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_binary_files_are_not_text(tmp_path):
    for data in (b"PK\3\4sheet", bytes(range(256))):
        (tmp_path / "t.csv").write_bytes(data)
        with pytest.raises(InputError, match=r"not .*text"):
            read_numbers(tmp_path / "t.csv")


@pytest.mark.filterwarnings("ignore::dvq.errors.DvqWarning")
@given(st.integers(1, 9), st.integers(1, 6), st.sampled_from(",;\t "), st.booleans(), st.integers(0, 999))
def test_written_numbers_come_back_exactly(rows, width, delimiter, header, seed):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(rows, width)) * 10.0 ** rng.integers(-20, 20, width)).tolist()
    lines = [[f"x{column}" for column in range(width)]] * header + [map(repr, row) for row in values]
    assert parse("\n".join(map(delimiter.join, lines))) == values


@pytest.mark.filterwarnings("ignore::dvq.errors.DvqWarning")
@given(st.text('012.,; \t\n\n"#-xe', max_size=30))
def test_any_text_gives_a_table_or_a_refusal(text):
    try:
        values = np.array(parse(text))
    except InputError as error:
        assert "t.csv" in str(error)
    else:
        assert values.ndim == 2 and values.size and np.isfinite(values).all()


def test_columns_that_start_empty_may_be_left_out_by_name(tmp_path):
    path = tmp_path / "duplicates.csv"
    path.write_text(
        "row,keep,of,similarity\n" + "".join(f"{at},True,,\n" for at in range(200)) + "200,False,3,1.0\n"
    )
    model = dvq.train(path, k=1, column="keep")
    assert model.codebook.item() == pytest.approx(200 / 201)
    with pytest.raises(InputError, match="line 202"):
        dvq.train(path, k=1)
