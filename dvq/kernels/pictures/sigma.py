"""Lee's sigma filter: each pixel becomes the mean of those around it that have about its colour."""

import numpy as np

from dvq.kernels.jit import kernel


@kernel(allocates=False)
def squared_steps(planes: np.ndarray, down: np.ndarray, across: np.ndarray) -> None:
    """Add up the squared differences in `planes` (channels, h, w), of uint8 or uint16, in int64.

    `down`, (h - 1,), gets those from each row to the next, and `across`, (w - 1,), those of each column.
    """
    for channel in range(len(planes)):
        for y in range(planes.shape[1]):
            here, below, total = planes[channel, y], planes[channel, min(y + 1, len(down))], np.int64(0)
            for x in range(len(across)):
                across[x] += (np.int64(here[x + 1]) - np.int64(here[x])) ** 2
            for x in range(len(here)):
                total += (np.int64(below[x]) - np.int64(here[x])) ** 2
            if y < len(down):
                down[y] += total


@kernel
def sigma_filter(padded: np.ndarray, weights: np.ndarray, threshold: float, out: np.ndarray) -> None:
    """Filter `padded`, (channels, h + 2, w + 2), into `out`, (channels, h, w). `weights` is float32 (3, 3).

    A neighbour counts if its root mean square difference over the channels is at most `threshold`.
    """
    channels, height, width = out.shape
    limit, zero = np.float32(channels * threshold * threshold), np.float32(0)
    shares, totals = np.empty(width, np.float32), np.empty(width, np.float32)
    sums = np.empty((channels, width), np.float32)
    for y in range(height):
        totals.fill(0)
        sums.fill(0)
        for i in range(3):
            for j in range(3):
                shares.fill(0)
                for channel in range(channels):
                    near, centre = padded[channel, y + i, j:], padded[channel, y + 1, 1:]
                    for x in range(width):
                        difference = np.float32(near[x]) - np.float32(centre[x])
                        shares[x] += difference * difference
                weight = weights[i, j]
                for x in range(width):
                    shares[x] = weight if shares[x] <= limit else zero
                    totals[x] += shares[x]
                for channel in range(channels):
                    near, own = padded[channel, y + i, j:], sums[channel]
                    for x in range(width):
                        own[x] += shares[x] * np.float32(near[x])
        for channel in range(channels):
            for x in range(width):
                out[channel, y, x] = np.int32(sums[channel, x] / totals[x] + np.float32(0.5))
