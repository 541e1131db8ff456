"""The error of a finished codebook, on a part of a region's rows.

The steps' own errors would overstate it: a row is measured before it pulls its codeword, which in a small
cell is much of the way.
"""

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.lists import Lists
from dvq.design.minibatch.shards import RegionRows
from dvq.design.minibatch.sums import ShardSums, draw_counts
from dvq.engine import Threads
from dvq.kernels.sums.batches import ERROR, Draw

MEASURED_ROWS = 16_384  # Of all regions. The estimate then has a deviation of under 1%.


def measured_error(
    rows: RegionRows,
    codebook: NDArray,
    lists: Lists,
    share: float,
    rng: np.random.Generator,
    threads: Threads,
) -> float:
    """The weighted sum of all rows' squared distances, estimated from that `share` of each group."""
    firsts, sizes = rows.bounds[:-1], np.diff(rows.bounds)
    counts = draw_counts(share * sizes, sizes)
    # At random, since the rows that were used last have pulled their codewords least.
    starts = rng.integers(sizes - counts + 1)
    # A ratio estimate: a row's error goes with its distance from its group's centre, which is known for all.
    norms = np.append(0, np.cumsum(rows.weights * rows.rows.norms, dtype=np.float64))
    whole, drawn = np.diff(norms[rows.bounds]), norms[firsts + starts + counts] - norms[firsts + starts]
    scales = np.divide(whole, drawn, out=sizes / np.maximum(counts, 1), where=drawn > 0).astype(np.float32)
    draw = Draw(starts, counts, scales, lists.lists, lists.ends)
    tasks = [(ShardSums(shard), draw, codebook, codebook, codebook[:0]) for shard in rows.shards()]
    return float(sum(cells.totals[:, ERROR].sum() for cells, _ in threads.submit(ShardSums.__call__, tasks)))
