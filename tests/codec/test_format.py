"""The .dvq format, as docs/formats.md gives it, and what is refused."""

import itertools
import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dvq
from dvq.pictures.codec import entropy, fixed
from dvq.pictures.codec.container import seal
from dvq.pictures.codec.files import encoded
from dvq.pictures.schemes import names
from dvq.readers.pictures.files import read_picture
from tests.schemes.models import model_of, scene, train_on

FIXTURES = Path(__file__).parents[1] / "fixtures" / "schemes-v1"
KINDS = pytest.mark.parametrize("scheme", ["memoryless", "iofsvq", "gain-shape:means=12,gains=3"])
CODINGS = pytest.mark.parametrize("coding", ["entropy", "fixed"])


@CODINGS
@pytest.mark.parametrize("name", [name for name in names() if name not in ("transform", "quadtree")])
def test_stored_files_decode_as_they_did(name, coding):
    file = FIXTURES / f"{name}-{coding}.dvq"
    assert file.read_bytes()[20] & 4 == 4 * (coding == "entropy")
    pixels = dvq.decode(file, FIXTURES / f"{name}.zarr")
    np.testing.assert_array_equal(np.atleast_3d(pixels), read_picture(FIXTURES / f"{name}.png"), strict=True)


def by_the_manual(payload, model, rows, columns):
    """The symbols of an entropy payload, without the library."""
    words = list(struct.unpack(f"<{-(-len(payload) // 4)}I", payload + bytes(-len(payload) % 4)))
    coder, has_states, planes = words.pop() << 32 | words.pop(), "next_state" in model.arrays, []
    for j in itertools.takewhile(lambda j: f"above_{j}" in model.arrays, itertools.count()):
        before, above, frequency = (model[f"{name}_{j}"] for name in ("before", "above", "frequency"))
        plane, state, n = np.full((rows + 1, columns), len(above) - 1), 0, frequency.shape[2]
        for row in range(rows):
            order = range(columns)[:: -1 if has_states and row % 2 else 1]
            word = plane[row, order[0]]
            for column in order:
                f = frequency[before[word], above[plane[row, column]]].tolist()
                c = [int(sum(f[:i]) * ((2**24 - n) / sum(f))) + i for i in range(n)] + [2**24]
                i = int(np.searchsorted(c, coder % 2**24, "right")) - 1
                coder = (coder >> 24) * (c[i + 1] - c[i]) + coder % 2**24 - c[i]
                coder = coder << 32 | words.pop() if coder < 2**32 and words else coder
                plane[row + 1, column] = word = state * n + i
                state = model["next_state"][state, i] if has_states else 0
        planes.append(plane[1:] % n)
    assert (coder, words) == (2**24, [])
    return np.dstack(planes)


@KINDS
def test_the_manual_is_enough_to_decode(scheme):
    model = model_of(scheme)
    file, symbols = encoded(scene(90, 101, seed=3), model)
    assert file[:21] == b"DVQ\1" + bytes.fromhex(model.fingerprint) + b"\x65\0\0\0\x5a\0\0\0\4"
    assert file[-4:] == zlib.crc32(file[:-4]).to_bytes(4, "little")
    np.testing.assert_array_equal(by_the_manual(file[21:-4], model, 23, 26), symbols[0])


@given(st.lists(st.integers(1, 1 << 22), min_size=1, max_size=4), st.integers(1, 40))
def test_fixed_packing(alphabets, count):
    symbols = np.random.default_rng(count).integers(alphabets, size=(count, len(alphabets)), dtype=np.int32)
    widths = [(size - 1).bit_length() for size in alphabets]
    bits = "".join(f"{x:0{width}b}" for row in symbols for x, width in zip(row, widths, strict=True) if width)
    expected = bytes(int(bits[at : at + 8].ljust(8, "0"), 2) for at in range(0, len(bits), 8))
    assert fixed.pack(symbols, alphabets) == expected
    np.testing.assert_array_equal(fixed.unpack(expected, count, alphabets), symbols)


def test_long_payloads():
    symbols, model = np.random.default_rng(0).integers(6, size=(1, 600, 601, 1), dtype=np.int32), model_of()
    np.testing.assert_array_equal(entropy.unpack(model, entropy.pack(model, symbols), (1, 600, 601)), symbols)
    flat = symbols.reshape(-1, 1)
    np.testing.assert_array_equal(fixed.unpack(fixed.pack(flat, [6]), len(flat), [6]), flat)


def test_entropy_coding_helps_pictures_and_never_costs():
    model, noise = model_of(k=16), np.random.default_rng(0).integers(256, size=(16, 16), dtype=np.uint8)
    for picture, share in (scene(128, 128, seed=8), 0.85), (np.kron(noise, np.ones((4, 4), np.uint8)), 1):
        assert len(dvq.encode(picture, model)) <= share * len(dvq.encode(picture, model, coding="fixed"))
    assert dvq.encode(picture, model).header.coding == "fixed"


def test_a_flat_picture_is_padded_and_comes_back():
    model = train_on([flat := np.zeros((640, 640, 1), np.uint8), scene(40, 40)], "memoryless")
    file = dvq.encode(flat, model)
    assert len(file) == 25 + 100
    assert dvq.decode(file, model).max() < 20


def test_a_large_alphabet_has_a_small_table():
    picture = scene(600, 512, 3)
    model = train_on([picture], "gain-shape:gains=512", k=128, block=2, max_iter=1)
    assert model["frequency_3"].shape[2] == 65536
    assert model["frequency_3"].nbytes <= 2 << 20
    files = [dvq.encode(picture[:99], model, coding=coding) for coding in ("entropy", "fixed")]
    assert len(files[0]) < len(files[1])
    np.testing.assert_array_equal(*(dvq.decode(file, model) for file in files))


@CODINGS
def test_every_cut_and_every_changed_byte_is_refused(coding):
    file = dvq.encode(scene(40, 40), model := model_of(), coding=coding)
    changed = [file[:at] + bytes([file[at] ^ 1 << at % 8]) + file[at + 1 :] for at in range(len(file))]
    for damaged in [*changed, *(file[:at] for at in range(len(file))), file + b"\0"]:
        with pytest.raises(dvq.InputError, match=r"is damaged|is not a \.dvq file|is empty"):
            dvq.decode(damaged, model)


@KINDS
@CODINGS
def test_a_false_size_is_refused_in_little_memory(scheme, coding):
    file = dvq.encode(scene(200, 200), model := model_of(scheme), coding=coding)
    dvq.decode(file, model)
    sizes = [
        (200, 204),
        (200, 196),
        (1000, 1000),
        (400_000, 1),
        (20_000, 20_000),
        (2**32 - 1, 2**32 - 1),
        (0, 9),
    ]
    tracemalloc.start()
    for width, height in sizes:
        with pytest.raises(dvq.InputError, match=r"does not hold|the limit is|no pixels"):
            dvq.decode(seal(file.header._replace(width=width, height=height), file.payload), model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 << 20


@KINDS
@CODINGS
def test_other_bits_under_a_right_checksum_are_refused(scheme, coding):
    file = dvq.encode(scene(60, 60), model := model_of(scheme), coding=coding)
    for payload in b"", b"\xff" * len(file.payload), np.random.default_rng(0).bytes(len(file.payload)):
        with pytest.raises(dvq.InputError, match="does not hold"):
            dvq.decode(seal(file.header, payload), model)


def test_a_wrong_model_a_newer_format_and_other_files_are_refused(tmp_path):
    file = dvq.encode(scene(8, 8), model := model_of(), tmp_path / "a.dvq")
    with pytest.raises(dvq.InputError, match=f"a.dvq needs the model {model.fingerprint}"):
        dvq.decode(tmp_path / "a.dvq", model_of("tree"), tmp_path / "a.png")
    newer = b"DVQ\2" + file[4:-4]
    with pytest.raises(dvq.InputError, match="upgrade dvq"):
        dvq.decode(newer + zlib.crc32(newer).to_bytes(4, "little"), model)
    for given_file, message in (
        (tmp_path / "no.dvq", "no.dvq"),
        (__file__, "not a .dvq file"),
        (7, "not as int"),
    ):
        with pytest.raises(dvq.InputError, match=message):
            dvq.decode(given_file, model)
    assert [path.name for path in tmp_path.iterdir()] == ["a.dvq"]
