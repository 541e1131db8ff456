import re
import tracemalloc

import numpy as np
import pytest

from dvq.errors import DvqWarning, InputError
from dvq.jpeg.bitstream.reader import read_jpeg, read_with_notes
from dvq.jpeg.restore.picture import Restorer
from tests.jpeg.samples import compress, mutate, patch, scene

CODINGS = [
    {},
    {"optimize": True},
    {"progressive": True},
    {"restart_marker_blocks": 1},
    {"progressive": True, "restart_marker_blocks": 5},
]


def same_coefficients(first, second):
    pairs = zip(first.components, second.components, strict=True)
    return all(np.array_equal(a.indices, b.indices) and np.array_equal(a.table, b.table) for a, b in pairs)


def dct_files(test_data):
    paths = sorted((test_data / "formats" / "jpeg").rglob("*.jpg"))
    return [path for path in paths if not path.parent.name.startswith(("lossless", "ls"))]


@pytest.mark.filterwarnings("error::dvq.errors.DvqWarning")
def test_coefficients_equal_jpeglibs(test_data):
    jpeglib = pytest.importorskip("jpeglib")
    compared = 0
    for path in dct_files(test_data):
        ours = read_jpeg(path.read_bytes())
        if ours.precision == 12 or "dnl" in path.name:  # jpeglib reads neither.
            continue
        with jpeglib.version("turbo210"):
            theirs = jpeglib.read_dct(str(path))
            planes = [plane for plane in (theirs.Y, theirs.Cb, theirs.Cr, theirs.K) if plane is not None]
        for component, plane, table in zip(ours.components, planes, theirs.quant_tbl_no, strict=True):
            assert np.array_equal(component.indices, plane.reshape(*plane.shape[:2], 64)), path
            assert np.array_equal(component.table, theirs.qt[table].ravel()), path
        compared += 1
    assert compared > 200


def test_what_jpeglib_cannot_read_agrees_between_codings(test_data):
    def read(coding, name):
        return read_jpeg((test_data / "formats/jpeg/jpegsuite" / coding / f"32x32x{name}.jpg").read_bytes())

    for coding in ("extended_arithmetic", "progressive_huffman", "progressive_arithmetic"):
        assert same_coefficients(read(coding, "12_ycbcr"), read("extended_huffman", "12_ycbcr"))
        assert same_coefficients(read(coding, "8_dnl"), read("baseline", "8_grayscale"))


@pytest.mark.parametrize("subsampling", [0, 1, 2])
@pytest.mark.parametrize("quality", [3, 60, 100])
def test_entropy_coding_changes_no_coefficient(subsampling, quality):
    first, *others = (read_jpeg(compress(quality=quality, subsampling=subsampling, **c)) for c in CODINGS)
    assert first.components[0].indices.shape == (6, 8, 64)
    assert all(same_coefficients(first, other) for other in others)


def test_a_motion_jpeg_frame_gets_the_standard_huffman_tables():
    data = compress()
    bare = data[: data.index(b"\xff\xc4")] + data[data.index(b"\xff\xda") :]
    assert same_coefficients(read_jpeg(bare), read_jpeg(data))


def test_fill_padding_and_trailing_data_are_harmless():
    data = compress()
    loose = data[:-2].replace(b"\xff\xda", b"\0\0\xff\xff\xff\xda") + bytes(99) + b"\xff\xff\xd9" + data[:300]
    jpeg, notes = read_with_notes(loose)
    assert same_coefficients(jpeg, read_jpeg(data))
    assert not notes


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("count", [12, 3000])
def test_stray_bytes_before_the_end_marker_are_a_warning(coding, count):
    data = compress(**coding)
    with pytest.warns(DvqWarning, match=f"{count} of its coded bytes belong to no block"):
        assert same_coefficients(read_jpeg(data[:-2] + b"scan" * (count // 4) + data[-2:]), read_jpeg(data))


@pytest.mark.parametrize("coding", CODINGS)
def test_every_cut_is_reported(coding):
    data = compress(scene(20, 20), **coding)
    for size in range(1, len(data) - 2):
        with pytest.raises(InputError, match="cut short"):
            read_jpeg(data[:size])
    with pytest.warns(DvqWarning, match="only its end marker"):
        assert same_coefficients(read_jpeg(data[:-2]), read_jpeg(data))


def test_a_cut_is_reported_even_with_an_end_marker_after_it():
    with pytest.raises(InputError, match=r"cut short|damaged"):
        read_jpeg(compress()[:-100] + b"\xff\xd9")
    data = compress(progressive=True)
    with pytest.warns(DvqWarning, match="leave out some detail"):
        read_jpeg(data[: data.rindex(b"\xff\xda")] + b"\xff\xd9")


@pytest.mark.parametrize("ending", [b"", b"\xff\xd9"])
def test_a_download_whose_end_is_still_zeros_is_reported(ending):
    with pytest.raises(InputError, match=r"cut short|damaged"):
        read_jpeg(compress()[:-100] + bytes(5000) + ending)


def test_a_cut_arithmetic_file_is_reported(test_data):
    data = (test_data / "formats/jpeg/libjpeg-turbo/testimgari.jpg").read_bytes()
    with pytest.raises(InputError, match="cut short"):
        read_jpeg(data[:-1000])


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda data: b"", "empty"),
        (lambda data: b"\x89PNG\r\n" + data, "it is PNG"),
        (lambda data: data.replace(b"\xff\xc0", b"\xff\xc3"), "lossless"),
        (lambda data: data.replace(b"\xff\xc0", b"\xff\xf7"), "JPEG-LS"),
        (lambda data: patch(data, 0xDB, 9, [0]), "table holds a zero"),
        (lambda data: patch(data, 0xC0, 8, [3]), "quantization table is missing"),
        (lambda data: patch(data, 0xC0, 7, [0x50]), "sampling factor"),
        (lambda data: patch(data, 0xC0, 1, [0, 16]), "restart marker"),
        (lambda data: patch(data, 0xC4, 1, [3, 0, 3]), "Huffman table makes no sense"),
        (lambda data: patch(data, 0xDA, 1, [9]), "no frame header declares"),
        (lambda data: data.replace(b"\xff\xd1", b"\xff\xd2"), "restart marker"),
        (lambda data: data.replace(b"\xff\xd1", b"damage" * 9 + b"\xff\xd1"), "belong to no block"),
        (lambda data: data[:-2] + data[data.index(b"\xff\xda") :], "scans repeat"),
    ],
)
def test_bad_files_are_refused_with_their_cause(alter, message):
    with pytest.raises(InputError, match=message):
        read_jpeg(alter(compress(restart_marker_rows=1)))


@pytest.mark.parametrize("frame", [b"\xff\xc0", b"\xff\xc9"])
def test_a_huge_size_in_a_tiny_file_allocates_nothing(frame):
    data = patch(compress(), 0xC0, 1, (65500).to_bytes(2) * 2).replace(b"\xff\xc0", frame)
    tracemalloc.start()
    with pytest.raises(InputError, match="65,500 × 65,500"):
        read_jpeg(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20


def test_mutated_files_give_a_picture_or_an_input_error():
    # With NUMBA_BOUNDSCHECK=1 and an empty NUMBA_CACHE_DIR, this also finds out-of-bounds access.
    rng = np.random.default_rng(0)
    seeds = [compress(scene(24, 40), **coding) for coding in CODINGS]
    causes, pictures = set(), 0
    for trial in range(2000):
        try:
            pictures += Restorer("idct")(mutate(seeds[trial % len(seeds)], rng)).pixels.size > 0
        except InputError as error:
            causes.add(re.sub(r"[\dA-F,]", "", str(error)))
    assert pictures > 100
    assert len(causes) > 15
