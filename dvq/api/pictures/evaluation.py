"""What `evaluate` does with pictures. Quantizers and decoders do not load each other's kernels."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

from dvq.api.support.arguments import Data, MeasureLike, Size
from dvq.blocks import parse_size
from dvq.engine import Cluster, connect
from dvq.pictures.quadtree import shipped
from dvq.readers.base import PictureSource
from dvq.report.pictures.figures import ModelFigures
from dvq.report.pictures.originals import open_pictures
from dvq.report.results import Evaluation
from dvq.storage.locations import Location, redact
from dvq.storage.model import StoredModel
from dvq.storage.outputs import write_bytes

if TYPE_CHECKING:
    from dvq.report.pictures.closeups import Candidate

_Candidate = TypeVar("_Candidate", bound="Candidate")
Models = Sequence[tuple[str, StoredModel]]


class OnPictures(NamedTuple):
    """The pictures, where they are measured, and where the page goes."""

    pictures: Data
    grey: bool
    crop: Size | None
    page: Location | None
    scheduler: str | None
    workers: int | None
    overwrite: bool

    def quantizers(
        self,
        models: Models,
        measure: MeasureLike | None,
        coding: Literal["entropy", "fixed"] | None,
        rate: float | list[float] | None,
    ) -> Evaluation:
        """With no model, the shipped codec."""
        from dvq.report.pictures.coders import coders, evaluate_quantizers

        models = models or [("shipped", StoredModel.read(shipped.PATHS["psnr"]))]
        return self._evaluated(
            "quantizer", coders(models, measure, coding or "entropy", rate), evaluate_quantizers
        )

    def decoders(
        self,
        models: Models,
        method: str | list[str] | None,
        quality: int | list[int] | None,
        like: object,
        table: object,
        scale: float | list[float] | None,
        scale_per: str | None,
    ) -> Evaluation:
        """With no model, the shipped decoders."""
        from dvq.report.pictures.restorations import Tables, evaluate_restorations, restorations

        found = restorations(models, method, quality, Tables(like, table, scale, scale_per))
        return self._evaluated("decoder", found, evaluate_restorations)

    def _evaluated(
        self,
        kind: str,
        candidates: Sequence[_Candidate],
        measure: Callable[[PictureSource, Sequence[_Candidate], Cluster], Sequence[ModelFigures]],
    ) -> Evaluation:
        source = open_pictures(
            self.pictures, self.grey, None if self.crop is None else parse_size(self.crop, "crop")
        )
        with connect(self.scheduler, self.workers, dashboard=False) as cluster:
            cluster.require(source.locations)
            figures = measure(source, candidates, cluster)
            if self.page is not None:
                from dvq.report.pictures.page import render

                write_bytes(self.page, render(figures, source, candidates, cluster), self.overwrite)
        return Evaluation(kind, list(map(dict, figures)), None if self.page is None else redact(self.page))
