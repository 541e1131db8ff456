"""The quadtree codec as a scheme: its model's arrays, and pixels to a payload and back."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.options import Options
from dvq.engine import Run
from dvq.errors import InputError
from dvq.jpeg.restore.tiles import reused_workspace
from dvq.kernels.pictures.quadtree.blocks import CLASS, CLASSES
from dvq.measures import Distortion
from dvq.pictures.quadtree import shipped, stream
from dvq.pictures.quadtree.decoder import DecoderStage, add_stages, is_known
from dvq.pictures.quadtree.masking import Masking
from dvq.pictures.quadtree.pipeline import Pipeline, bands, threads_for
from dvq.pictures.quadtree.predictors import illustrate
from dvq.pictures.quadtree.rate import encode_within
from dvq.pictures.quadtree.stream import Tables
from dvq.pictures.quadtree.tunes import TUNINGS
from dvq.pictures.scheme import Target, Tune, VariableRateScheme
from dvq.quantizers.base import Designed
from dvq.readers.pictures.notes import note
from dvq.storage import schema
from dvq.storage.model import StoredModel
from dvq.types import Json

_DEFAULT_QUALITY = 75
# Qualities and their steps. Between them the step's logarithm is interpolated. The last is the tune's.
_QUALITIES, _STEPS = (1, 10, 25, 50, 75, 90, 100), (160, 64, 36, 20, 11, 5)
_LEAST_BUDGET = 16  # Bytes of payload. An icon's rate may not even pay for the header.
_BYTES_A_SAMPLE = 16  # Of memory, at the peak of decoding.
_SURELY_FITS = 1 << 26  # Bytes: less than the process has taken already. Asking the system takes time.
_STARTS = ("shipped", "blank")
_PREDICTORS, _LOGITS, _STAGE = "predictors", "logits", "stage_"
_SCALES, _MATRICES = "activity_scales", "matrices"


@dataclass(frozen=True)
class Quadtree(VariableRateScheme):
    """A model's `codebook` only illustrates its predictors. A report's symbols are each 4×4 pixels' class."""

    start: str = "shipped"  # The tables that a design improves on.
    coarsest: float = _STEPS[0]  # The largest step that it learns for.
    tune: Tune = "psnr"

    @property
    def options(self) -> dict[str, Json]:
        """Without the default tune, so that earlier releases open the model."""
        return {key: value for key, value in super().options.items() if (key, value) != ("tune", "psnr")}

    @property
    def tuned_for(self) -> Tune:
        return self.tune

    @property
    def size(self) -> int:
        return CLASSES

    def settings(self) -> dict[str, Json]:
        return super().settings() | {"k": CLASSES}

    def check(self, distortion: Distortion) -> None:
        if self.start not in _STARTS:
            raise InputError(f"quadtree: start must be one of {', '.join(_STARTS)}, not {self.start!r}")
        if isinstance(self.coarsest, str) or not 4 <= self.coarsest <= 1000:
            raise InputError(f"quadtree: coarsest must be a step from 4 to 1000, not {self.coarsest!r}")
        if self.tune not in TUNINGS:
            raise InputError(f"quadtree: tune must be one of {', '.join(TUNINGS)}, not {self.tune!r}")
        if not distortion.is_plain:
            aim = "minimizes the squared error" if self.tune == "psnr" else "has its own measure of the look"
            raise InputError(f"the quadtree scheme {aim}, and cannot use {distortion}")

    def check_count(self, vectors: int) -> None:
        """Any number of blocks will do."""

    def alphabets(self, model: StoredModel) -> tuple[int, ...]:
        return (CLASSES,)

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        from dvq.pictures.quadtree.design import CodecDesign

        design, layout = (
            CodecDesign(data, options, run, self.coarsest, TUNINGS[self.tune]),
            data.distortion.layout,
        )
        assert layout is not None
        tables = design.tables(tables_of(shipped.model(self.tune)) if self.start == "shipped" else None)
        stages, cost = design.decoder(tables)
        arrays: dict[str, tuple[tuple[str, ...], NDArray]] = {
            schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, illustrate(tables.predictors, layout)),
            _PREDICTORS: (("shape", "class", "input", "frequency"), tables.predictors),
            _LOGITS: (("context", "row", "decision"), tables.logits),
        }
        if tables.masking:
            arrays[_SCALES] = ("plane", "activity"), tables.masking.scales
            arrays[_MATRICES] = ("plane", "down", "across"), tables.masking.matrices
        for number, (name, weights) in enumerate(stages):
            dimensions = f"system_{number}", f"term_{number}", f"output_{number}"
            arrays[f"{_STAGE}{number:02}_{name}"] = dimensions, weights
        return Designed(arrays, cost)

    def compress(
        self, model: StoredModel, pixels: NDArray, target: Target, overhead: int
    ) -> tuple[bytes, NDArray]:
        tuning, (height, width, _) = TUNINGS[self.tune], pixels.shape
        source, tables = tuning.to_planes(pixels), tables_of(model)
        if target.rate is None:
            steps = np.log([*_STEPS, tuning.finest_step])
            step = np.exp(np.interp(target.quality or _DEFAULT_QUALITY, _QUALITIES, steps))
            coded = stream.encode(source, tables, stream.rung_of(step))
        else:
            budget = int(target.rate * height * width / 8) - overhead
            coded = encode_within(
                source, tables, max(budget, _LEAST_BUDGET, stream.least_size(height, width))
            )
            if len(coded.payload) > budget:
                rate = 8 * (len(coded.payload) + overhead) / (height * width)
                message = f"a rate of {target.rate:g} is too low for this picture: the file has {rate:.3g}"
                note(message, stacklevel=5)
        return coded.payload, coded.frame.cells[None, :, :, CLASS, None]

    def decompress(self, model: StoredModel, payload: bytes, shape: tuple[int, ...], depth: int) -> NDArray:
        (height, width, channels), stages = shape, stages_of(model)
        # Pages are only claimed as they are written, so the system would kill the process, and not refuse it.
        needed = _BYTES_A_SAMPLE * channels * height * width
        if needed > _SURELY_FITS and needed > _memory() and len(payload) >= stream.least_size(height, width):
            raise MemoryError
        pipeline, write_pixels = Pipeline(threads_for(height * width)), TUNINGS[self.tune].write_pixels
        with reused_workspace("planes") as room:
            frame = stream.add_decoding(pipeline, payload, tables_of(model), shape, room)
            planes, pixels = add_stages(pipeline, frame, stages, room), np.empty(shape, f"u{depth // 8}")
            pipeline.add(bands(height, lambda top, bottom, _: write_pixels(planes, top, pixels[top:bottom])))
            pipeline.run()
        return pixels


def _memory() -> int:
    import psutil

    return int(psutil.virtual_memory().total)


def tables_of(model: StoredModel) -> Tables:
    tuning = TUNINGS[model.settings["options"].get("tune", "psnr")]
    masking = Masking(model[_SCALES], model[_MATRICES]) if tuning.new_masking else None
    return Tables(model[_PREDICTORS], model[_LOGITS], masking, tuning.search)


def stages_of(model: StoredModel) -> list[DecoderStage]:
    stages = [
        DecoderStage(key.split("_", 2)[2], model[key])
        for key in sorted(model.arrays)
        if key.startswith(_STAGE)
    ]
    if unknown := [stage.name for stage in stages if not is_known(stage.name)]:
        raise InputError(f"this version of dvq has no decoder stage {unknown[0]}: upgrade dvq")
    return stages
