"""`train_decoder`: each table of a decoder is one sum over the pictures and one solve. Tuning may follow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Annotated, Literal, Self, TypedDict

import numpy as np
from pydantic import Field

from dvq.api.model import Model
from dvq.api.support.arguments import Data, StoredModelLike
from dvq.checked import checked
from dvq.engine import Partitions, Run, connect, open_run
from dvq.engine.run import Progress
from dvq.errors import InputError
from dvq.jpeg.bitstream.tables import check_encoder, choose_encoder
from dvq.jpeg.design.additive import additive_sums, solve_additive
from dvq.jpeg.design.cascade import BEST_LADDER, LADDERS, cut_pieces, solve_stage, stage_sums
from dvq.jpeg.design.examples import Augmenter, NormalEquations
from dvq.jpeg.design.tuning import lengthen, pools
from dvq.jpeg.design.tuning import tune as tune_stages
from dvq.jpeg.restore.additive import Codebooks, span_of
from dvq.jpeg.restore.cascade import PlaneDecoder
from dvq.jpeg.restore.decoder import KINDS, Decoder
from dvq.readers.base import PictureSource
from dvq.readers.pictures.colour import to_8_bits
from dvq.readers.sources import open_source
from dvq.storage.locations import Location
from dvq.storage.model import as_model
from dvq.storage.outputs import check_output

_PARTITION_PIXELS = 1 << 22
# Of span² × levels. At this limit the largest system has 10,720 unknowns, and takes 0.9 GB.
_MOST_SQUARES = 160


class _Settings(TypedDict):
    """As the model and its checkpoint store them."""

    method: str
    solver: str
    support: int
    levels: int
    neighbours: bool
    scale: tuple[float, ...]
    scale_per: str
    subsampling: tuple[int, int]
    spread: float
    augment: int
    drawings: float
    seed: int


@checked
def train_decoder(
    data: Data,
    output: Location | None = None,
    *,
    quality: Annotated[int, Field(ge=1, le=100)] | None = None,
    like: Data | None = None,
    table: Data | None = None,
    method: Literal["additive", "cascade"] = "additive",
    solver: Literal["exact", "cyclic"] = "exact",
    support: Annotated[int, Field(ge=8, le=40, multiple_of=2)] = 24,
    levels: Annotated[int, Field(ge=1, le=32)] = 4,
    neighbours: bool = True,
    scale: float | Sequence[float] = 1.0,
    scale_per: Literal["picture", "block"] = "picture",
    spread: Annotated[float, Field(ge=1, le=16)] = 1.0,
    augment: Annotated[int, Field(ge=0, le=10_000)] = 4,
    drawings: Annotated[float, Field(ge=0, le=1)] = 0.0,
    tune: Annotated[int, Field(ge=0)] = 0,
    tune_best: Annotated[int, Field(ge=0)] = 0,
    init: StoredModelLike | None = None,
    grey: bool = False,
    seed: Annotated[int, Field(ge=0)] = 0,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Model:
    """Learn a JPEG decoder from pictures that were never compressed. docs/restore.md has the details.

    Parameters
    ----------
    data
        Pictures, folders of them, or a store.
    output
        Where to write the model, which is returned either way.
    quality, like, table
        The quantization tables to learn for: libjpeg's at a quality (75 by default), those of a JPEG file,
        or 64 or 128 steps in row order, in a text file or an array.
    method
        ``"additive"``, or ``"cascade"``, which adds further stages.
    solver
        ``"exact"`` least squares, or Wu and Gersho's ``"cyclic"`` design.
    support
        The side of a code vector, in pixels.
    levels
        How many sizes of each index have a code vector of their own.
    neighbours
        Whether the DC differences to the four neighbouring blocks add code vectors too.
    scale, scale_per
        The quantizer scales on the AC steps, of which one is drawn for each picture or each block.
    spread
        Also learn for tables up to this many times finer or coarser, and of other shapes.
    augment
        How many varied copies of each picture to learn from. With 0, the pictures as they are.
    drawings
        The share of those copies that synthetic drawings replace.
    tune
        Steps of gradient descent on all of a cascade's luma stages together. A few hundred are enough.
    tune_best
        The same for a longer cascade, which is added for ``restore(effort="best")``.
    init
        A cascade, or its location, whose luma stages the tuning starts from. Those not tuned are kept.
    grey
        Make the pictures grey, and learn luma only.
    seed
        The model depends on the seed and the data, never on the workers.
    overwrite
        Whether to replace an output that exists.
    scheduler, workers
        A Dask scheduler's address, or else the number of local threads.

    Returns
    -------
    Model
        The decoder, for `restore` and `evaluate`.

    Examples
    --------
    >>> import dvq, skimage.data, tempfile
    >>> from PIL import Image
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Image.fromarray(skimage.data.camera()).save(f"{folder}/camera.png")
    ...     model = dvq.train_decoder(folder, quality=20, support=8, levels=1, workers=1)
    >>> model["luma_codebook"].shape
    (67, 1, 8, 8)
    """
    check_train_decoder(**locals())
    encoder = choose_encoder(quality, like, table, scale, scale_per)
    if output is not None:
        check_output(output, overwrite)
    source = open_source(data, grey)
    if not isinstance(source, PictureSource):
        raise InputError("a decoder learns from pictures, and the data is vectors")
    settings: _Settings = {
        "method": method,
        "solver": solver,
        "support": support,
        "levels": levels,
        "neighbours": neighbours,
        "scale": encoder.scales,
        "scale_per": scale_per,
        "subsampling": encoder.subsampling,
        "spread": spread,
        "augment": augment,
        "drawings": drawings,
        "seed": seed,
    }
    start = None if init is None else as_model(init, "decoder")
    if start is not None and start.settings["method"] != "cascade":
        raise InputError("init is an additive decoder, which has no stages to start from")
    tuning = {"tune": tune, "tune_best": tune_best, "init": start.fingerprint if start else None}
    # Only if it is asked for, so that older checkpoints still fit.
    recorded: Mapping[str, object] = {**settings, **tuning} if tune or tune_best else settings
    augmenter = Augmenter(encoder, augment, spread, drawings, seed)
    first = Decoder.open(start) if start else None

    def identity() -> Mapping[str, object]:
        return {**recorded, "tables": encoder.tables.tolist(), "data": source.fingerprint}

    with (
        connect(scheduler, workers) as cluster,
        open_run("train-decoder", cluster, output, identity, overwrite) as run,
    ):
        cluster.require(source.locations)
        with Partitions(cluster, _partitions(source)) as dataset:
            kinds = 2 if source.shapes[:, 2].max() > 1 else 1
            planes = _DecoderDesign(run, dataset, augmenter, settings, kinds, first).planes()
        best = replace(planes[0], stages=first.best.stages) if first and first.best else None
        with Partitions(cluster, pools(source)) as pooled:
            if tune:
                planes[0] = tune_stages(run, "luma tuning", pooled, augmenter, planes[0], tune)
            if tune_best:
                best = lengthen(best or planes[0], BEST_LADDER)
                best = tune_stages(run, "luma tuning, best", pooled, augmenter, best, tune_best)
        decoder = Decoder(method, encoder, spread, planes, best)
        stored = decoder.to_model({**recorded, "pictures": len(source)}, run.history)
        model = Model(stored.settings, stored.arrays, stored.history)
        if output is not None:
            model.save(output, overwrite)
    return model


def check_train_decoder(
    *, method: str, support: int, levels: int, scale_per: str, augment: int, drawings: float, **others: object
) -> None:
    """The refusals that need no file."""
    check_encoder(others["quality"], others["like"], others["table"], others["scale"], scale_per)
    if levels > (most := _MOST_SQUARES // span_of(support) ** 2):
        raise InputError(f"with a support of {support}, levels can be at most {most}, not {levels}")
    if method == "cascade" and scale_per == "block":
        raise InputError("a scale for each block needs the method additive: no JPEG file has one")
    tuned = others["tune"] or others["tune_best"]
    if tuned and method != "cascade":
        raise InputError("tune and tune_best need the method cascade: an additive decoder is solved exactly")
    if others["init"] is not None and not tuned:
        raise InputError("init is where tuning starts, so it needs tune or tune_best")
    if drawings and not augment:
        raise InputError("drawings replace varied copies, so augment must be at least 1")


@dataclass(frozen=True, eq=False)
class _Pictures:
    """A partition. It reads its pictures one at a time in each pass, so memory does not grow with them."""

    source: PictureSource
    numbers: range
    nbytes = 0

    def load(self) -> Self:
        return self

    def read(self, kind: int) -> Iterator[np.ndarray]:
        """Those that have this kind of plane."""
        pictures = (to_8_bits(self.source.read(number)) for number in self.numbers)
        return (picture for picture in pictures if picture.shape[2] > kind)


def _partitions(source: PictureSource) -> list[_Pictures]:
    pixels = source.shapes[:, :2].prod(axis=1)
    _, firsts = np.unique((np.cumsum(pixels) - pixels) // _PARTITION_PIXELS, return_index=True)
    return [_Pictures(source.part(*ends), range(*ends)) for ends in pairwise([*firsts.tolist(), len(source)])]


def _sum_codebooks(
    pictures: _Pictures, augmenter: Augmenter, kind: int, shape: tuple[int, int, bool]
) -> NormalEquations:
    random = augmenter.generator(pictures.numbers.start, kind)
    examples = (each for picture in pictures.read(kind) for each in augmenter.examples(picture, kind, random))
    return additive_sums(examples, *shape)


def _sum_stage(
    pictures: _Pictures, augmenter: Augmenter, planes: list[PlaneDecoder], name: str
) -> NormalEquations:
    kind = len(planes) - 1
    # Each stage sees new pieces, so none learns the chance errors of an earlier one.
    random = augmenter.generator(pictures.numbers.start, kind, 1 + len(planes[kind].stages))
    luma = planes[0].codebooks if kind else None
    pieces = (
        each for picture in pictures.read(kind) for each in cut_pieces(picture, augmenter, random, luma)
    )
    return stage_sums(pieces, planes[kind], name, random)


class _DecoderDesign:
    def __init__(
        self,
        run: Run,
        dataset: Partitions,
        augmenter: Augmenter,
        settings: _Settings,
        kinds: int,
        init: Decoder | None,
    ) -> None:
        self.run, self.dataset, self.augmenter, self.settings = run, dataset, augmenter, settings
        self.given = init.planes[0].stages if init else ()  # luma's stages, which then need no solve
        luma, chroma = LADDERS if settings["method"] == "cascade" else ((), ())
        self.ladders = (() if init else luma, chroma)[:kinds]
        self.done: list[PlaneDecoder] = []

    def planes(self) -> list[PlaneDecoder]:
        for kind, ladder in zip(KINDS, self.ladders, strict=False):
            self.done.append(PlaneDecoder(Codebooks(self.run.stage(kind, self._codebooks))))
            for number, name in enumerate(ladder):
                weights = self.run.stage(f"{kind} {number}", partial(self._stage, name))
                self.done[-1] = replace(self.done[-1], stages=(*self.done[-1].stages, (name, weights)))
        if self.given:
            self.done[0] = replace(self.done[0], stages=self.given)
        return self.done

    def _codebooks(self) -> np.ndarray:
        kind, settings = len(self.done), self.settings
        shape = (settings["support"], settings["levels"], settings["neighbours"])
        sums = self.dataset.reduce(_sum_codebooks, self.augmenter, kind, shape)
        corrections, errors = solve_additive(sums, settings["support"], settings["solver"])
        for cycle, error in enumerate(errors):
            step = "idct" if not cycle else "additive" if settings["solver"] == "exact" else f"cycle {cycle}"
            self._report(kind, step, error)
        return corrections

    def _stage(self, name: str) -> np.ndarray:
        weights, error = solve_stage(self.dataset.reduce(_sum_stage, self.augmenter, self.done, name), name)
        self._report(len(self.done) - 1, name, error)
        return weights

    def _report(self, kind: int, step: str, error: float) -> None:
        done = 1 + sum(1 + len(plane.stages) for plane in self.done)
        total = sum(1 + len(ladder) for ladder in self.ladders)
        self.run.report(Progress(f"{KINDS[kind]} {step}", done, total, error))
