"""The design of one codebook, by the method that suits it."""

import logging
import warnings
from typing import overload

import numpy as np

from dvq.datasets.dataset import Dataset
from dvq.design.batched import design_by_batches
from dvq.design.exact import design_exactly
from dvq.design.lloyd import lloyd
from dvq.design.loop import Design, Figures, Fit
from dvq.design.method import LARGE_CODEWORDS, Choice, Method, Shape, choose
from dvq.design.options import Options
from dvq.design.plan import plan_design
from dvq.design.scattered import ScatteredDesign
from dvq.engine import Run
from dvq.errors import DvqWarning

_LOG = logging.getLogger("dvq")


@overload
def design_codebook(data: Dataset, k: int, options: Options, run: Run) -> Fit[Design]: ...
@overload
def design_codebook(
    data: Dataset, k: int, options: Options, run: Run, scattered: bool
) -> Fit[Design] | Fit[ScatteredDesign]: ...
def design_codebook(
    data: Dataset, k: int, options: Options, run: Run, scattered: bool = False
) -> Fit[Design] | Fit[ScatteredDesign]:
    """A codebook of k words. A design that needs several calls this once in each of its stages.

    With `scattered`, a codebook that several regions have designed may stay on the workers.
    """
    shape = Shape(data.count, data.distortion.width, k, data.is_euclidean)
    choice = choose(shape, options)
    if choice.has_batches and not run.has("batches") and (run.has("start") or run.has("lloyd")):
        choice = Choice(Method.EXACT, "its checkpoint is in the middle of that")
    level = logging.INFO if k >= LARGE_CODEWORDS else logging.DEBUG  # A scheme has many small codebooks.
    _LOG.log(level, "Designing %s codewords by %s", f"{k:,}", choice)
    if choice.method is Method.LLOYD:
        assert not isinstance(options.init, str)
        return lloyd(data, data.constrain(options.init), options.max_iter, 0, run)
    if choice.has_batches:
        plan_design(shape, choice, options, data.cluster.members(), data.vector_bytes, 0).check()
        fit = design_by_batches(data, k, options, run, choice.method, scattered)
        if not isinstance(fit, str):
            return fit
        _LOG.info("Designing them instead by %s", Choice(Method.EXACT, fit))
    return design_exactly(data, k, options, run)


def warn_of_unused(fit: Figures) -> None:
    """Tell the user if the data has fewer distinct vectors than there are codewords."""
    used, k = np.count_nonzero(fit["counts"]), len(fit["counts"])
    if used < k and fit["error"] == 0:
        message = f"the data has only {used} distinct vectors, so {k - used} of the {k} codewords are unused"
        warnings.warn(message, DvqWarning, stacklevel=3)
