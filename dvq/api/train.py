"""Design a quantizer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvq.api.model import Model
from dvq.blocks import Layout, parse_size
from dvq.checked import checked
from dvq.design.options import EffortName, Options, Positive, Seed, Tolerance
from dvq.design.training_set import Source, training_set, vector_starts
from dvq.engine import connect, open_run
from dvq.engine.arrays import open_data, open_weights
from dvq.errors import InputError
from dvq.limits import check_codewords, check_width
from dvq.measures import Distortion
from dvq.pictures.contexts import learn_contexts
from dvq.pictures.scheme import Scheme
from dvq.pictures.schemes import parse_scheme
from dvq.quantizers.base import Quantizer, with_balance
from dvq.readers.base import PictureSource
from dvq.storage.locations import Location
from dvq.storage.outputs import check_output

Size = str | int | Sequence[int]
_DEFAULT_BLOCK = "4x4"


@checked
def train(
    data: Any,
    output: Location | None = None,
    *,
    k: int = 256,
    block: Size | None = None,
    grey: bool = False,
    crop: Size | None = None,
    measure: Any = None,
    scheme: str = "memoryless",
    states: Positive | None = None,
    balance: float | None = None,
    init: Any = "split",
    effort: EffortName = "default",
    max_iter: Positive = 100,
    tol: Tolerance = 1e-3,
    seed: Seed = 0,
    weights: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Model:
    """Design a quantizer of `k` codewords for pictures or vectors, and write it to `output` if given.

    docs/training.md describes the arguments.
    """
    scheme = with_balance(scheme, balance)
    _scheme(scheme, k, states, pictures=False)  # A slip is refused before any data is read.
    if output is not None:
        check_output(output, overwrite)
    source = open_data(data, grey, None if crop is None else parse_size(crop, "crop"))
    coder = _scheme(scheme, k, states, isinstance(source, PictureSource))
    layout, width = _layout(source, block, coder)
    distortion = Distortion.parse(measure, width, layout)
    coder.check(distortion)
    count = int(vector_starts(source, layout)[-1])
    coder.check_count(count)
    options = Options(init, effort, max_iter, tol, seed).ready(k, distortion)
    if not coder.takes_codebook and (not isinstance(options.init, str) or options.init != "split"):
        raise InputError(f"the {coder.name} scheme takes no init: it cannot start from given codewords")
    if weights is not None and layout is not None:
        raise InputError("weights apply to vectors; to weigh the blocks of pictures, use a measure")
    weights = open_weights(weights, count)
    settings = {"kind": "quantizer", **coder.settings(), **options.settings()}
    settings |= {"width": distortion.width, "block": layout and layout._asdict(), "vectors": count}

    def identity() -> dict[str, Any]:
        marks = {"data": source.fingerprint, "weights": weights and weights.fingerprint}
        return settings | marks | {"measure": distortion.settings()}

    with (
        connect(scheduler, workers) as cluster,
        open_run("train", cluster, output, identity, overwrite) as run,
        training_set(cluster, source, distortion, weights) as training,
    ):
        run.as_blocks = lambda codebook: _as_blocks(distortion, codebook)
        arrays, fit, estimated = coder.fit(training, options, run)
        fitted = settings | {"measure": training.distortion.settings(), "distortion": fit}
        fitted |= {"distortion_is_estimate": True} if estimated else {}
        if isinstance(coder, Scheme) and not coder.codes_itself:
            arrays = {**arrays, **learn_contexts(training, coder, Model(fitted, arrays), run)}
        model = Model(fitted, arrays, run.history)
        if output is not None:
            model.save(output, overwrite)
    return model


def check_train(
    k: int, block: Any, crop: Any, measure: Any, scheme: str, states: Any, balance: Any, **_: Any
) -> None:
    """The refusals that need no data."""
    coder = _scheme(with_balance(scheme, balance), k, states, pictures=True)
    if crop is not None:
        parse_size(crop, "crop")
    layout = _block(block, 1, 255)
    if all(isinstance(spec, str) for spec in (measure if isinstance(measure, list) else [measure or "mse"])):
        coder.check(Distortion.parse(measure, layout.size, layout))


def _scheme(spec: str, k: int, states: int | None, pictures: bool) -> Quantizer:
    check_codewords(k)
    coder = parse_scheme(spec, k, states, pictures)
    check_codewords(coder.size)
    return coder


def _block(block: Size | None, channels: int, peak: int) -> Layout:
    width, height = parse_size(_DEFAULT_BLOCK if block is None else block, "block")
    check_width(width * height * channels, f"{width}x{height} blocks")
    return Layout(height, width, channels, peak)


def _layout(source: Source, block: Size | None, coder: Quantizer) -> tuple[Layout | None, int]:
    if isinstance(source, PictureSource):
        layout = _block(block, int(source.shapes[:, 2].max()), np.iinfo(source.dtype).max)
        return layout, layout.size
    if block is not None or isinstance(coder, Scheme):
        what = "block" if block is not None else f"the {coder.name} scheme"
        raise InputError(f"{what} applies to pictures, and the data is vectors")
    return None, source.shape[1]


def _as_blocks(distortion: Distortion, codebook: NDArray) -> NDArray | None:
    if (layout := distortion.layout) is None or codebook.shape[-1] != layout.size:
        return None
    return np.clip(distortion.inverse(codebook) / layout.peak, 0, 1).reshape(-1, *layout[:3])
