"""Product quantization: each run of components has a codebook of its own."""

from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from typing import Final, NotRequired

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.additive import AdditiveStatistics, additive_statistics, refit, sum_codewords
from dvq.design.averaging import shuffled_sample
from dvq.design.loop import Design, Fit, mean_error, minimize
from dvq.design.options import Options
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.errors import InputError
from dvq.kernels.sums.cells import CellStatistics
from dvq.limits import MAX_WIDTH
from dvq.measures import Batch, Distortion
from dvq.measures.specs import switch
from dvq.quantizers import parts as split
from dvq.quantizers.base import Choice, Designed, distortion_of, require_euclidean
from dvq.quantizers.books import BUDGETS, Books, whole_passes
from dvq.quantizers.rotation import learn_rotation
from dvq.storage.model import StoredModel

ROTATION: Final = "rotation"
DECODER: Final = "decoder"
WIDEST_ROTATION = 8192  # Each step takes the singular values of a square matrix of this side.


class _Parts(Design):
    """Its `codebook` is (m, k, w): see `parts.py`."""

    rotation: NotRequired[NDArray]  # (d, d)
    decoder: NotRequired[NDArray]  # (m, k, d)


@dataclass(frozen=True)
class Product(Books):
    """`rotate` learns the axes too (OPQ). `decoder=additive` gives each symbol a vector of the full width."""

    parts: int = 8
    rotate: bool = False
    decoder: str = "plain"

    def __post_init__(self) -> None:
        self.require_count("parts", MAX_WIDTH)
        object.__setattr__(self, "rotate", switch(self.rotate, "product: rotate"))
        if self.decoder not in ("plain", "additive"):
            raise InputError(f"product: decoder must be plain or additive, not {self.decoder!r}")
        if self.decoder == "additive":
            self.require_solvable(self.parts, "the additive decoder")

    def check(self, distortion: Distortion) -> None:
        if self.parts > distortion.width:
            raise InputError(f"there are more parts ({self.parts:,}) than components ({distortion.width:,})")
        if self.rotate and distortion.width > WIDEST_ROTATION:
            raise InputError(f"rotate takes at most {WIDEST_ROTATION:,} components, not {distortion.width:,}")

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        budget = BUDGETS[options.effort]

        @cache
        def sample() -> Batch:
            run.report(Progress("sample", 0))
            batch = shuffled_sample(data, budget.sample_size(self.k), options.seed)
            if self.rotate or self.decoder == "additive":
                require_euclidean(batch, "a rotation or an additive decoder")
            return batch

        def design(rotate: bool) -> Fit[_Parts]:
            def start() -> _Parts:
                with closing(Threads(data.local_threads)) as threads:
                    batch, rotation = sample(), None
                    if rotate:
                        rotation = learn_rotation(batch, self.parts, self.k, budget.rotations, threads, run)
                    run.report(Progress("start", 0))
                    batch = split.rotated(batch, rotation)
                    found = _Parts(
                        codebook=split.design_parts(batch, self.parts, self.k, budget.epochs, threads)
                    )
                    return found if rotation is None else found | {"rotation": rotation}

            def cells(each: _Parts) -> CellStatistics:
                return data.total(
                    partial(split.part_cells, books=each["codebook"], rotation=each.get(ROTATION))
                )

            def solve(each: _Parts, cells: CellStatistics, _: int) -> _Parts:
                return each | {"codebook": split.update_parts(each["codebook"], cells)}

            stop = whole_passes(options, monotone=True)
            return minimize(run, "lloyd", run.stage("start", start), cells, solve, stop)

        def decoded(fit: Fit[_Parts]) -> Fit[_Parts]:
            return _with_decoder(data, fit, run) if self.decoder == "additive" else fit

        # A rotation is kept only if it beats the very design that there would be without it.
        fits = [run.stage("plain", lambda: decoded(design(False)))]
        if self.rotate:
            fits.append(run.stage("rotated", lambda: decoded(design(True))))
        best = min(fits, key=lambda fit: fit["distortion"])
        found, arrays = best["design"], dict[str, tuple[tuple[str, ...], NDArray]]()
        if self.rotate:
            arrays[ROTATION] = ("component", "axis"), found.get(ROTATION, np.eye(data.distortion.width))
        arrays["codebook"] = ("part", "codeword", "part_component"), found["codebook"]
        if DECODER in found:
            arrays[DECODER] = ("part", "codeword", "component"), found[DECODER]
        return Designed(arrays, best["distortion"])

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        if self.rotate:
            require_euclidean(batch, "a rotation")
        return split.part_codes(batch, model.codebook, self.rotation(model))

    def choice(
        self, model: StoredModel, distortion: Distortion, batch: Batch, codes: NDArray, at: int
    ) -> Choice:
        return Choice(
            split.part_of(split.rotated(batch, self.rotation(model)), self.parts, at), model.codebook[at]
        )

    def decode(self, model: StoredModel, codes: NDArray) -> NDArray:
        if self.decoder == "additive":
            rows = sum_codewords(model[DECODER], codes)
        else:
            rows = split.joined_codewords(model.codebook, codes, model.settings["width"])
            rows = rows @ model[ROTATION].T if self.rotate else rows
        return distortion_of(model).inverse(rows)

    def codewords_in_full(self, model: StoredModel) -> NDArray:
        if self.decoder == "additive":
            return model[DECODER]
        return split.full_width(model.codebook, model.settings["width"], self.rotation(model))

    def rotation(self, model: StoredModel) -> NDArray | None:
        return model[ROTATION] if self.rotate else None


def _decoder_statistics(batch: Batch, design: _Parts) -> AdditiveStatistics:
    books, rotation = design["codebook"], design.get(ROTATION)
    wide = split.full_width(books, batch.rows.shape[1], rotation)
    return additive_statistics(batch, split.part_codes(batch, books, rotation), wide)


def _with_decoder(data: Dataset, fit: Fit[_Parts], run: Run) -> Fit[_Parts]:
    """The codes stay as they are, so one pass gives both the decoder and its error."""
    design = fit["design"]
    cells = data.total(partial(_decoder_statistics, design=design))
    wide = split.full_width(design["codebook"], data.distortion.width, design.get(ROTATION))
    decoder, share = refit(wide, cells)
    distortion = mean_error(cells) * share
    run.report(Progress("decoder", 1, 1, distortion, data.count))
    return fit | {
        "design": design | {DECODER: decoder},
        "distortion": distortion,
        "error": fit["error"] * share,
    }
