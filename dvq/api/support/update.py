"""What `train` takes from the model that it updates."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dvq.api.support.arguments import ModelLike, Size
from dvq.api.support.models import as_quantizer
from dvq.blocks import Layout, parse_size
from dvq.datasets.dataset import Dataset
from dvq.design.options import Options
from dvq.design.update import update_design
from dvq.engine import Run
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.quantizers.base import Designed, distortion_of
from dvq.readers.reading import Components
from dvq.storage import schema
from dvq.storage.model import StoredModel
from dvq.types import Json

SEEN = "seen"  # The array in which an updated model keeps how many rows each codeword stands for.


def check_update(scheme: str, init: object) -> None:
    """The refusals that need neither the data nor the old model."""
    if scheme.strip().lower() != "memoryless":
        raise InputError(f"update makes a plain memoryless codebook, with no balance, and not {scheme}")
    if not isinstance(init, str) or init != "split":
        raise InputError("update starts from the old model's codewords: give no init")


@dataclass(frozen=True)
class Update:
    """An old model, which is to have k codewords."""

    old: StoredModel
    own: Distortion | None  # An estimator's.
    k: int

    @classmethod
    def of(cls, model: ModelLike, k: int | None, scheme: str, init: object) -> Self:
        check_update(scheme, init)
        try:
            old, own = as_quantizer(model)
        except InputError as error:
            raise InputError(f"update: {error}") from None
        if (scheme := old.settings["scheme"]) != "memoryless" or old.settings["options"]:
            kind = " and ".join(old.settings["options"]) if scheme == "memoryless" else f"the {scheme} scheme"
            raise InputError(f"update needs a plain memoryless model, and this one has {kind}")
        if k is not None and k < len(old.codebook):
            raise InputError(
                f"an update keeps all {len(old.codebook):,} cells of the old model, so k cannot be {k:,}"
            )
        return cls(old, own, len(old.codebook) if k is None else k)

    @property
    def components(self) -> Components:
        return Components.from_settings(self.old.settings)

    def blocks(self, block: Size | None, grey: bool) -> tuple[Size | None, bool]:
        """The old model's `block` and `grey`."""
        if (layout := self.old.layout) is None:
            return block, grey
        if block is not None and parse_size(block, "block") != (layout.width, layout.height):
            raise InputError(
                f"an update keeps the old model's blocks, which are {layout.width}x{layout.height}"
            )
        return (layout.width, layout.height), grey or layout.channels == 1

    def distortion(self, measure: object, width: int, layout: Layout | None) -> Distortion:
        """The old model's, for data of this form. Only plain centres, or a function, need a `measure`."""
        settings, theirs = self.old.settings, self.old.layout
        if (layout is None) != (theirs is None):
            kinds = ("pictures", "vectors") if theirs else ("vectors", "pictures")
            raise InputError("the old model was trained on {}, and the data is {}".format(*kinds))
        if layout and theirs and layout.peak != theirs.peak:
            bits = layout.peak.bit_length(), theirs.peak.bit_length()
            raise InputError("the pictures have {} bits a sample, and the old model has {}".format(*bits))
        if layout is None and width != settings["width"]:
            raise InputError(
                f"the vectors have {width} components, and the old model's have {settings['width']}"
            )
        kept = self.own or distortion_of(self.old)
        if measure is None:
            return kept
        given, is_bare = distortion_of(self.old, measure), self.own is None and "vectors" not in settings
        if not is_bare and str(given) != str(kept):
            raise InputError(f"an update keeps the old model's measure, which is {kept}: give no other")
        return given if is_bare or "function" in kept.names else kept

    def settings(self) -> dict[str, Json]:
        """What the new model stores of the old: its fingerprint, and its blocks, which may be in colour."""
        return {"update": self.old.fingerprint, "block": self.old.settings["block"]}

    def check_count(self, vectors: int) -> None:
        if (added := self.k - len(self.old.codebook)) > vectors:
            raise InputError(f"there are more added codewords ({added:,}) than new vectors ({vectors:,})")

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        """As a quantizer's."""
        old, count = self.old.codebook, len(self.old.codebook)
        # Only an update counts each cell's rows. Plain centres weigh as much as the new data.
        even = np.full(count, self.old.settings.get("vectors", data.count) / count)
        seen = self.old[SEEN] if SEEN in self.old.arrays else even
        fit = update_design(data, start := data.distortion.forward(old), seen, self.k, options, run)
        codebook = data.distortion.inverse(words := fit["design"]["codebook"]).copy()
        unmoved = np.flatnonzero((words[:count] == start).all(axis=1))
        codebook[unmoved] = old[unmoved]  # To the last bit.
        arrays = {
            schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, codebook),
            SEEN: (schema.CODEBOOK_DIMENSIONS[:1], np.pad(seen, (0, self.k - count)) + fit["counts"]),
        }
        return Designed(arrays, fit["distortion"], counts=fit["counts"])
