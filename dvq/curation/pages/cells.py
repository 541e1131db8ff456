"""The page of `describe`: a map of the cells, and a card for each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.curation.description import Cell, Description, cut_short
from dvq.report.page.templates import rendered

_MOST_CELLS = 2048  # The largest so many. A browser is slow with more cards.
_FEWEST_FOR_TSNE = 12  # Its perplexity, a sixth of the cells, is then at least 2.
_MOST_EXACT = 256  # Up to so many cells, exact t-SNE is cheap.
_LONGEST_TEXT, _LONGEST_HINT = 400, 80  # characters on a card, and in a disc's tooltip
_WIDTH, _HEIGHT = 1000, 640
_COVERED = 0.22  # The share of the map that the discs cover. It leaves room to move them apart.
_NUDGES = 60  # Each halves an overlap, but may cause others.


class _Disc(NamedTuple):
    cell: Cell
    x: float
    y: float
    radius: float
    colour: str
    is_dark: bool


def _plane(centres: NDArray) -> NDArray:
    """Places in the unit square. Two principal axes hold little of an embedding, so t-SNE follows."""
    from sklearn.manifold import TSNE
    from sklearn.utils.extmath import randomized_svd

    places = centres - centres.mean(axis=0)
    places /= np.abs(places).max() or 1
    if places.shape[1] > 2:
        axes, spreads, _ = randomized_svd(places, 2, random_state=0)
        flat = np.pad(axes * spreads, ((0, 0), (0, 2 - len(spreads))))
        if len(places) >= _FEWEST_FOR_TSNE and flat[:, 0].std():
            start, perplexity = 1e-4 * flat / flat[:, 0].std(), min(len(places) / 6, 30)
            method = "exact" if len(places) <= _MOST_EXACT else "barnes_hut"
            flat = TSNE(
                perplexity=perplexity, method=method, init=start, max_iter=500, random_state=0
            ).fit_transform(places)
        places = flat
    places = np.pad(places, ((0, 0), (0, 2 - places.shape[1])))
    spans = np.ptp(places, axis=0)
    return np.asarray(np.where(spans > 1e-9, (places - places.min(axis=0)) / spans.clip(1e-9), 0.5))


def _apart(places: NDArray, radii: NDArray) -> NDArray:
    """Nudge discs that overlap, so that each can be read and clicked."""
    from scipy.spatial import KDTree

    low, high = radii[:, None] + 2, np.array([_WIDTH, _HEIGHT]) - radii[:, None] - 2
    places = low + places * (high - low) + np.random.default_rng(0).normal(size=places.shape) / 10
    for _ in range(_NUDGES):
        a, b = KDTree(places).query_pairs(2 * radii.max() + 2, output_type="ndarray").T
        lengths = np.linalg.norm(gaps := places[a] - places[b], axis=1).clip(1e-6)
        pushes = gaps * ((radii[a] + radii[b] + 2 - lengths).clip(0) / lengths / 2)[:, None]
        np.add.at(places, a, pushes)
        np.add.at(places, b, -pushes)
        places = places.clip(low, high)
    return places


def _discs(cells: list[Cell], centres: NDArray, errors: NDArray) -> list[_Disc]:
    from matplotlib import colormaps, colors

    sizes = np.array([cell.size for cell in cells])
    radii = np.sqrt(_COVERED * _WIDTH * _HEIGHT * sizes / sizes.sum() / np.pi)
    radii = (radii * min(1, _HEIGHT / 7 / radii.max())).clip(3)
    shades = 0.2 + 0.7 * (errors - errors.min()) / (np.ptp(errors) or 1)
    colours, places = colormaps["Blues"](shades), _apart(_plane(centres), radii).round(1)
    return [
        _Disc(cell, x, y, round(radii[at], 1), colors.to_hex(colours[at]), shades[at] > 0.55)
        for at, (cell, (x, y)) in enumerate(zip(cells, places.tolist(), strict=True))
    ]


def cells_page(description: Description, centres: NDArray, source: str, shown: list[str]) -> bytes:
    """`centres` are in the search space, and `shown` are the titles of the columns that the user named."""
    used = [cell for cell in description.cells if cell.size]
    cells = sorted(used, key=lambda cell: -cell.size)[:_MOST_CELLS]
    errors = np.array([cell.error for cell in cells], float)
    discs = _discs(cells, centres[[cell.label for cell in cells]], errors)
    return rendered(
        "cells.html.jinja",
        __package__,
        description=description,
        source=source,
        used=len(used),
        sizes=sorted(cell.size for cell in description.cells),
        errors=(errors.min(), errors.max()),
        discs=discs,
        by_label={disc.cell.label: disc for disc in discs},
        shown=shown,
        text=lambda value: cut_short(
            " ".join(value.split()) if isinstance(value, str) else value, _LONGEST_TEXT
        ),
        hint=lambda value: cut_short(value, _LONGEST_HINT),
        box=(_WIDTH, _HEIGHT),
    )
