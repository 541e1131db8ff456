"""The choice of codewords whose cost in bits depends on the blocks before and above."""

import numpy as np

from dvq.kernels.jit import kernel


@kernel
def improve_rows(
    candidates: np.ndarray,
    distances: np.ndarray,
    before: np.ndarray,
    above: np.ndarray,
    prices: np.ndarray,
    words: np.ndarray,
    look_below: bool,
) -> None:
    """Give each row of `words`, from the top, its cheapest candidates by Viterbi's search.

    `candidates` and their `distances` are (rows, columns, m). `prices[before[p], above[u], word]` is that of
    a word after p and under u, as in `Contexts`. With `look_below`, a row also pays for the row under it.
    """
    rows, columns, m = candidates.shape
    outside = len(above) - 1
    totals, came_from = np.zeros((2, m)), np.zeros((columns, m), np.intp)
    for row in range(rows):
        for column in range(columns):
            up = words[row - 1, column] if row else outside
            now, last = totals[column & 1], totals[1 - (column & 1)]
            for i in range(m):
                word, best = candidates[row, column, i], np.inf
                for j in range(m if column else 0):
                    total = last[j] + prices[before[candidates[row, column - 1, j]], above[up], word]
                    if total < best:
                        best, came_from[column, i] = total, j
                if not column:
                    best = prices[before[up], above[up], word]
                if look_below and row + 1 < rows:
                    beside = words[row + 1, column - 1] if column else word
                    best += prices[before[beside], above[word], words[row + 1, column]]
                now[i] = best + distances[row, column, i]
        now, chosen = totals[(columns - 1) & 1], 0
        for i in range(m):
            if now[i] < now[chosen]:
                chosen = i
        for column in range(columns - 1, -1, -1):
            words[row, column], chosen = candidates[row, column, chosen], came_from[column, chosen]
