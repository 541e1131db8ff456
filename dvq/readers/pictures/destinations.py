"""Which files a verb on many pictures reads, and where each result goes."""

import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from dvq.errors import InputError
from dvq.readers.pictures.files import PICTURE_FORMATS, check_picture_format
from dvq.storage.locations import Location, join, redact, suffix
from dvq.storage.outputs import exists
from dvq.storage.patterns import expand
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

FORMATS = {"png": ".png", "tiff": ".tif", "webp": ".webp"}
JPEG_SUFFIXES = {ending for ending, kind in PICTURE_FORMATS.items() if kind == "JPEG"}


@dataclass(frozen=True)
class Wanted:
    """The files that a verb takes from a folder."""

    title: str
    suffixes: Collection[str]
    preferred: Collection[str] = ()  # If a folder has any of these, it gives only those.
    mark: str = ""  # what ends the name of a result that lies beside its source


@dataclass(frozen=True)
class Destinations:
    pairs: list[tuple[str, str]]  # each picture, and its output
    skipped: int  # the other files in the folders


def plan(
    data: Location | Iterable[Location],
    output: Location | None,
    wanted: Wanted,
    ending: str,
) -> Destinations:
    """Pair each file with its output. No output may replace an input or another output.

    `ending` is the suffix of those that `output` does not name.
    """
    locations = [os.fspath(item) for item in ([data] if isinstance(data, str | os.PathLike) else data)]
    names, skipped = _find([os.fspath(match) for match in expand(locations)], wanted, output)
    one_input = list(names) == locations[:1]
    if output is None:
        pairs = [(source, f"{_stem(source)}{wanted.mark}{ending}") for source in names]
    elif _names_a_file(output, one_input):
        if not one_input:
            raise InputError(f"{redact(output)} names one picture: a folder or several files need a folder")
        pairs = [(locations[0], os.fspath(output))]
    else:
        pairs = [(source, join(output, _stem(name) + ending)) for source, name in names.items()]
    _refuse_clashes(pairs)
    return Destinations(pairs, skipped)


def check_named_format(output: Location, format: str | None) -> None:
    """Refuse a picture's name that is of no format, or of another than the one asked for."""
    if check_picture_format(output).lower() != format and format is not None:
        raise InputError(f"the name {redact(output)} does not fit the format {format}")


def _find(locations: list[str], wanted: Wanted, output: Location | None) -> tuple[dict[str, str], int]:
    """Each file once, with its name under an output folder; and the count of skipped files."""
    found: dict[Place, tuple[str, str]] = {}
    skipped = 0
    for location in locations:
        place = resolve(location)
        name = os.path.basename(redact(place.address))
        if not place.is_folder():  # A missing file fails on its own turn, and stops no other.
            found.setdefault(place, (location, name))
            continue
        files, others = _pictures_in(location, wanted, output)
        skipped += others
        for file in files:
            inside = file.removeprefix(join(location, ""))
            found.setdefault(resolve(file), (file, f"{name}/{inside}" if len(locations) > 1 else inside))
    if not found:
        where = f" in {', '.join(map(redact, locations))}" if locations else " given"
        raise InputError(f"there are no {wanted.title}{where}")
    return dict(found.values()), skipped


def find_files(folder: Location, suffixes: Collection[str]) -> tuple[list[str], int]:
    """A folder's visible files that have one of `suffixes`, and the count of the rest."""
    names = resolve(folder).files()
    wanted = [name for name in names if suffix(name) in suffixes and "/." not in f"/{name}"]
    return [join(folder, name) for name in wanted], len(names) - len(wanted)


def _pictures_in(folder: str, wanted: Wanted, output: Location | None) -> tuple[list[str], int]:
    """A folder's preferred files or, if it has none, all that are wanted but the results of a run."""
    if wanted.preferred and (found := find_files(folder, wanted.preferred))[0]:
        return found
    files, others = find_files(folder, wanted.suffixes)
    inner = join(resolve(output or folder), "")
    # An output folder inside this one holds results.
    holds_results = not join(resolve(folder), "").startswith(inner)
    taken = [
        file
        for file in files
        if not (wanted.mark and _stem(file).endswith(wanted.mark))
        and not (holds_results and resolve(file).address.startswith(inner))
    ]
    return taken, others + len(files) - len(taken)


def _stem(name: str) -> str:
    return os.path.splitext(name)[0]


def _names_a_file(output: Location, one_input: bool) -> bool:
    if resolve(output).is_folder():
        return False
    ending = suffix(output)  # A name that ends in a slash has none.
    if ending in (*PICTURE_FORMATS, ".dvq") or (one_input and ending):
        return True
    if exists(output):
        raise InputError(f"{redact(output)} is neither a folder nor the name of a picture")
    return False


def _refuse_clashes(pairs: list[tuple[str, str]]) -> None:
    inputs = {resolve(source).real() for source, _ in pairs}
    writers: dict[Place, str] = {}
    for source, output in pairs:
        target = resolve(output).real()
        if target in inputs:
            raise InputError(f"the output {redact(output)} is also an input, which is never replaced")
        if (other := writers.setdefault(target, source)) != source:
            raise InputError(
                f"{redact(other)} and {redact(source)} would both be written to {redact(output)}"
            )
