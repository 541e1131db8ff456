"""What a .dvq file keeps beside its colours; folders; the Pillow plugin; and damaged files."""

import io
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import png
import pytest
import skimage.data
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, PngImagePlugin

import dvq
from dvq.cli import main
from dvq.pictures.codec.container import seal
from dvq.readers.pictures.files import read_picture
from dvq.readers.pictures.stored import read_stored
from tests.conftest import ROOT
from tests.schemes.models import model_of

pytestmark = pytest.mark.filterwarnings("error::dvq.DvqWarning")
CROP = skimage.data.astronaut()[80:120, 200:248]
RAMP = np.add.outer(3 * np.arange(40), 2 * np.arange(48)).astype(np.uint8)
# sRGB with its red and green exchanged.
SWAPPED = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
SWAPPED = SWAPPED.replace(b"rXYZ", b"tXYZ").replace(b"gXYZ", b"rXYZ").replace(b"tXYZ", b"gXYZ")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(name):
    return read_stored(Path(name).read_bytes(), name)


def through(name, output="back.png", **settings):
    return dvq.decode(dvq.encode(name, **{"quality": 100} | settings), output=output, overwrite=True)


def exif_of(size=0, orientation=1):
    (exif := Image.Exif()).update({274: orientation, 315: "someone"})
    return exif.tobytes().ljust(size, b"\0")


@pytest.mark.parametrize("colours", [CROP, CROP[..., 0]], ids=["colour", "grey"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_alpha_comes_back_exactly(colours, dtype):
    top, rng = np.iinfo(dtype).max, np.random.default_rng(0)
    for alpha in (RAMP.astype(dtype) * (top // 255), (RAMP > 99) * top, rng.integers(top, size=RAMP.shape)):
        pixels = np.dstack([colours.astype(dtype) * (top // 255), alpha]).astype(dtype)
        back = through(pixels)
        assert back.dtype == dtype
        assert_array_equal(back[..., -1], alpha)
        assert_allclose(back[..., :-1], pixels[..., :-1].astype(int), atol=3 * top / 255)
        assert_array_equal(stored("back.png").pixels, back)
        assert_array_equal(through("back.png", None)[..., -1], alpha)


@pytest.mark.parametrize("bits, planes", [(2, 1), (8, 1), (16, 1), (8, 3), (16, 3)])
def test_a_colour_key_is_alpha(bits, planes):
    writer = png.Writer(3, 1, greyscale=planes == 1, bitdepth=bits, transparent=(2,) * planes)
    writer.write(file := io.BytesIO(), [np.repeat([1, 2, 3], planes).tolist()])
    assert_array_equal(through(file.getvalue())[0, :, -1] > 0, [True, False, True])


@pytest.mark.parametrize(
    "chunks, given, seen",
    [
        ({b"gAMA": struct.pack(">I", 100000)}, 55, 128),
        ({b"gAMA": struct.pack(">I", 100000)}, (55, 0, 255), (128, 0, 255)),
        ({b"cICP": bytes([1, 8, 0, 1]), b"gAMA": struct.pack(">I", 45455)}, 55, 128),
        ({b"cICP": bytes([1, 13, 0, 0])}, (16, 235, 126), (0, 255, 128)),
        ({b"cICP": bytes([12, 13, 0, 1])}, (234, 51, 35), (255, 0, 0)),  # sRGB's red, in Display P3
        (
            {b"cHRM": struct.pack(">8I", 31270, 32900, 30000, 60000, 64000, 33000, 15000, 6000)},
            (9, 200, 70),
            (200, 9, 70),
        ),
    ],
)
def test_a_pngs_colour_space_survives(chunks, given, seen):
    info = PngImagePlugin.PngInfo()
    for kind, content in chunks.items():
        info.add(kind, content)
    Image.new("L" if given == 55 else "RGB", (8, 8), given).save("a.png", pnginfo=info)
    back, (kind, content) = through("a.png"), next(iter(chunks.items()))
    assert kind + content in Path("back.png").read_bytes()
    assert_allclose(back[0, 0], given, atol=1)
    assert_array_equal(Image.open("back.png"), back)
    through("a.png", "back.tif")
    dvq.decode(dvq.encode("a.png", model := model_of("memoryless")), model, "block.png")
    assert kind + content in Path("block.png").read_bytes()
    for pixels in (
        np.asarray(Image.open("back.tif")),
        through("a.png", strip=True),
    ):
        assert_allclose(pixels[0, 0].astype(int), seen, atol=4)


def test_what_only_says_srgb_changes_nothing_and_hdr_is_not_mistaken_for_it():
    def saved(*chunks):
        info = PngImagePlugin.PngInfo()
        for chunk in chunks:
            info.add(*chunk)
        Image.fromarray(CROP).save("a.png", pnginfo=info)
        return "a.png"

    assert dvq.encode(saved((b"gAMA", struct.pack(">I", 45455)))) == dvq.encode(CROP)
    assert dvq.encode(saved((b"gAMA", struct.pack(">I", 100000)), (b"sRGB", b"\0"))) == dvq.encode(CROP)
    assert dvq.encode(CROP)[3] == 1, "with no extras, the file has the first version"
    through(saved((b"cICP", bytes([9, 16, 0, 1]))))
    assert b"cICP\x09\x10" in Path("back.png").read_bytes()
    with pytest.warns(dvq.DvqWarning, match="HDR"):
        through("a.png", "back.tif")


def test_the_profile_and_the_metadata_survive_upright():
    Image.fromarray(CROP).save("a.jpg", icc_profile=SWAPPED, exif=exif_of(0, 6), xmp=b"<x/>", dpi=(72, 300))
    assert_allclose(through("a.jpg"), read_picture("a.jpg").astype(int), atol=12)
    given, back = stored("a.jpg"), stored("back.png")
    assert back.pixels.shape == (48, 40, 3) and Image.open("back.png").getexif() == {274: 1, 315: "someone"}
    assert_allclose(back.pixels, given.pixels.astype(int), atol=3)
    assert (back.icc_profile, back.metadata.xmp) == (SWAPPED, b"<x/>")
    assert_allclose(back.metadata.dpi, (300, 72), rtol=1e-3)
    assert dvq.encode("a.jpg", strip=True) == dvq.encode(read_picture("a.jpg"))
    dvq.encode("a.jpg", output="a.dvq")
    assert dvq.info("a.dvq")["extras"] == ["exif", "xmp", "icc_profile", "dpi"]
    model = model_of("memoryless")
    assert dvq.encode("a.jpg", model) == dvq.encode(read_picture("a.jpg"), model)


@pytest.mark.parametrize("size", [65505, 65533])
def test_the_longest_exif_is_kept(size):
    Image.fromarray(CROP).save("a.jpg", exif=exif_of(size))
    through("a.jpg", "back.jpg")
    dvq.restore_files("a.jpg", "restored.jpg", method="idct")
    assert Image.open("back.jpg").info["exif"] == Image.open("restored.jpg").info["exif"] == exif_of(size)
    Image.fromarray(CROP).save("a.png", exif=exif_of(65534))
    with pytest.warns(dvq.DvqWarning, match="without its EXIF"):
        through("a.png", "back.jpg")


def test_extras_count_against_a_rate_unless_they_would_starve_the_colours():
    noise = np.random.default_rng(0).bytes(600)
    Image.fromarray(CROP).save("a.png", exif=exif_of() + noise[:40])
    file, bare = dvq.encode("a.png", rate=2), dvq.encode(CROP, rate=2)
    assert file.bits_per_pixel <= 2 < 8 * (len(bare) + len(file.extras)) / RAMP.size
    Image.fromarray(CROP).save("a.png", exif=exif_of() + noise)
    with pytest.warns(dvq.DvqWarning, match="on top of the rate.*--strip"):
        assert dvq.encode("a.png", rate=2).payload == bare.payload


def test_a_stored_file_with_extras_decodes_as_it_did():
    folder = ROOT / "tests/fixtures/quadtree-v2"
    dvq.decode(folder / "extras.dvq", output="back.png")
    back, expected = stored("back.png"), stored(str(folder / "extras.png"))
    assert_array_equal(back.pixels, expected.pixels)
    assert (back.metadata, back.icc_profile) == (expected.metadata, expected.icc_profile)
    assert back.pixels.shape[2] == 4 and back.metadata.exif and back.icc_profile


def chunk(kind, content):
    packed = zlib.compress(content, wbits=-15)
    return kind + struct.pack("<I", len(packed)) + packed


@pytest.mark.parametrize(
    "kind, size, message",
    [
        (b"ALPH", 40 * 48 - 1, "damaged in its alpha"),
        (b"ALPG", 1 << 20, "damaged in its alpha"),
        (b"dpi ", 8, "resolution is absurd"),
        (b"cICP", 5, "wrong size"),
        (b"DPTH", 1, "upgrade dvq"),
    ],
)
def test_a_wrong_chunk_is_refused_and_an_unknown_note_is_passed_over(kind, size, message):
    file = dvq.encode(CROP)
    with pytest.raises(dvq.InputError, match=message):
        dvq.decode(seal(file.header, file.payload, chunk(kind, bytes(size))))
    assert_array_equal(dvq.decode(seal(file.header, file.payload, chunk(b"note", b"a"))), dvq.decode(file))


def test_damaged_files_are_refused_in_little_time_and_memory():
    done = subprocess.run([sys.executable, "-m", "tests.codec.fuzz", "600"], cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert int(done.stdout.split()[0]) > 500


def pictures():
    Path("in/deep").mkdir(parents=True)
    Image.fromarray(CROP).save("in/a.png")
    Image.fromarray(CROP[:1, :1]).save("in/deep/b.bmp")
    Path("in/bad.jpg").write_bytes(b"\xff\xd8 no picture")
    Path("in/notes.txt").write_text("no picture")


@pytest.mark.filterwarnings("default::dvq.DvqWarning")
def test_a_folder_is_coded_file_by_file():
    def run(line):
        return CliRunner().invoke(main, line.split())

    pictures()
    done = run("encode in -o coded --rate 1")
    assert (done.exit_code, done.stdout.split()) == (2, ["coded/a.dvq", "coded/deep/b.dvq"])
    for words in ("bad.jpg", "1 of 3 files could not be encoded", "not pictures: 1", "b.bmp: a rate of 1"):
        assert words in done.stderr
    assert Path("coded/a.dvq").read_bytes() == dvq.encode(CROP, rate=1)
    done = run("decode coded -o back --format tiff")
    assert (done.exit_code, done.stdout.split()) == (0, ["back/a.tif", "back/deep/b.tif"])
    assert_array_equal(read_picture("back/a.tif"), dvq.decode("coded/a.dvq"))
    Path("coded/cut.dvq").write_bytes(Path("coded/a.dvq").read_bytes()[:-9])
    done = run("decode coded -o back --format tiff --skip-existing")
    assert done.exit_code == 2 and "cut.dvq is damaged" in done.stderr and "already: 2" in done.stderr
    assert run("encode in/a.png in/deep/b.bmp -o two").stdout.split() == ["two/a.dvq", "two/b.dvq"]
    assert run("decode two/a.dvq -o back").stdout.split() == ["back/a.png"]
    assert "need a folder" in run("encode in -o one.dvq").stderr
    with pytest.raises(dvq.InputError, match="need an output"):
        dvq.encode("in")


def test_folders_are_job_steps():
    pictures()
    Path("in/bad.jpg").unlink()
    Path("back").mkdir()
    steps = [("encode", "picture", "in", "coded"), ("decode", "file", "coded", "back")]
    Path("job.toml").write_text(
        "".join("[[steps]]\ncommand='{}'\n{}='{}'\noutput='{}'\n".format(*x) for x in steps)
    )
    dvq.run("job.toml", workers=1)
    assert_array_equal(read_picture("back/a.png"), dvq.decode(dvq.encode(CROP)))
    assert all(result.reused for result in dvq.run("job.toml", workers=1))


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA", "P", "I;16"])
def test_pillow_saves_and_opens(mode):
    import dvq.pillow

    image = Image.fromarray(np.dstack([CROP, RAMP])).convert("RGB" if mode == "P" else "RGBA")
    image = Image.fromarray(RAMP * np.uint16(200)) if mode == "I;16" else image.convert(mode)
    image.save("a.dvq", quality=90)
    pixels = np.asarray(image.convert("RGB") if mode == "P" else image)
    assert Path("a.dvq").read_bytes() == dvq.encode(pixels, quality=90)
    with Image.open("a.dvq") as back:
        assert (back.format, back.mode, back.size) == ("DVQ", "RGB" if mode == "P" else mode, (48, 40))
        assert_array_equal(back, dvq.decode("a.dvq"))


def test_pillow_has_the_metadata_the_model_and_its_own_errors():
    import dvq.pillow

    image, model = Image.fromarray(CROP), model_of("memoryless")
    image.save(file := io.BytesIO(), "DVQ", exif=exif_of(0, 6), icc_profile=SWAPPED, dpi=(300, 300))
    back = Image.open(file)
    assert (back.getexif()[274], back.info["icc_profile"], back.info["dpi"]) == (6, SWAPPED, (300, 300))
    image.save(file := io.BytesIO(), "DVQ", model=model)
    with pytest.raises(OSError, match="needs the model"):
        Image.open(file).load()
    (back := Image.open(file)).model = model
    assert_array_equal(back, dvq.decode(file.getvalue(), model))
    with pytest.raises(OSError, match="damaged"):
        Image.open(io.BytesIO(file.getvalue()[:-1]))
    with pytest.raises(dvq.InputError, match="quality"):
        image.save("a.dvq", quality=101)
