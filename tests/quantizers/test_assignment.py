"""Balanced cells, unique codes, and prices."""

import logging
import math

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import entropy

import dvq
from dvq.datasets import partition
from dvq.design.capacity import cheapest, fill_cells
from dvq.kernels.codes.auction import separate
from dvq.measures import Batch
from dvq.quantizers.assignment import groups
from dvq.quantizers.assignment.balanced import shared_room


def trained(rows, **more):
    return dvq.train(rows, **{"k": 16, "effort": "fast", "workers": 1} | more)


def errors(model, codes, rows):
    return np.square(model.decode(codes) - rows).sum(axis=1)


@pytest.mark.parametrize(
    ("n", "k", "capacity"), [(200, 20, 10), (200, 20, 12), (50, 50, 1), (90, 3, 30), (5, 1, 5)]
)
def test_the_auction_comes_near_the_best_assignment(n, k, capacity):
    random = np.random.default_rng(n + k)
    rows, words = random.normal(size=(n, 5)) + 0.5, random.normal(size=(k, 5))
    labels, _ = fill_cells(n, k, capacity, lambda some, *rest: cheapest(Batch(rows[some]), words, *rest))
    costs = cdist(rows, words, "sqeuclidean")
    seats = costs.repeat(capacity, axis=1)
    assert np.bincount(labels).max() <= capacity
    assert costs[np.arange(n), labels].sum() <= 1.02 * seats[linear_sum_assignment(seats)].sum()


@pytest.mark.parametrize("scheme", ["memoryless", "residual:stages=3"])
@pytest.mark.parametrize("balance", [1, 1.1])
def test_balance_holds_over_all_partitions_on_any_workers(embeddings, scheme, balance, monkeypatch):
    rows = np.concatenate([embeddings[0], embeddings[0][:1].repeat(1200, axis=0)])  # Copies must part too.
    model = trained(rows, scheme=scheme)
    whole = dvq.assign(rows, model, balance=balance, workers=1)
    monkeypatch.setattr(partition, "_LEAST_VALUES", 1024)
    for workers in (1, 3):
        np.testing.assert_array_equal(dvq.assign(rows, model, balance=balance, workers=workers), whole)
    for column in whole.reshape(len(rows), -1).T:
        assert np.bincount(column).max() <= math.ceil(balance * len(rows) / 16)


@pytest.mark.parametrize("heavy_tails", [False, True])
def test_learned_prices_nearly_balance_the_cells_and_beat_moving_rows_afterwards(embeddings, heavy_tails):
    rows = embeddings[0] * np.exp(heavy_tails * np.random.default_rng(0).normal(size=(4000, 1)))
    plain, priced = trained(rows), trained(rows, balance=1.05, effort="default")
    assert np.bincount(priced.encode(rows)).max() < 1.25 * 250 < np.bincount(plain.encode(rows)).max()
    after = [errors(each, dvq.assign(rows, each, balance=1.05), rows).mean() for each in (priced, plain)]
    assert after[0] < 0.9 * after[1]


@pytest.mark.parametrize("scheme", ["residual:stages=3", "product:parts=3,rotate=true", "additive:books=3"])
def test_unique_codes_change_only_last_symbols_of_rows_that_collide(embeddings, scheme, caplog):
    model, rows = trained(embeddings[0], scheme=scheme), embeddings[1]
    with caplog.at_level(logging.INFO, "dvq"):
        own, codes = model.encode(rows), dvq.assign(rows, model, unique=True)
    collisions = len(own) - len(np.unique(own, axis=0))
    assert collisions > 10 and f"{collisions} collisions resolved" in caplog.text
    assert len(np.unique(codes, axis=0)) == len(rows)
    np.testing.assert_array_equal(codes[:, :2], own[:, :2])
    assert (codes[:, 2] != own[:, 2]).sum() + np.count_nonzero(codes[:, 3:]) == collisions


def test_of_two_rows_that_collide_the_cheaper_moves():
    model = trained(np.array([[0.0], [10], [20], [30]]), k=4)
    codes = dvq.assign(np.array([[9.0], [14], [30]]), model, unique=True)
    assert model.decode(codes).ravel().tolist() == [10, 20, 30]


def test_the_cheapest_move_to_a_free_symbol_always_comes_first():
    random, bounds = np.random.default_rng(0), np.array([0, 3, 4, 11, 30])
    symbols, costs, room = random.integers(3, size=30), random.random((30, 9)), random.integers(3, size=9)
    expected, left = symbols.copy(), room.copy()
    for own, some in zip(np.split(expected, bounds[1:-1]), np.split(costs, bounds[1:-1]), strict=True):
        while (
            may := np.outer((sizes := np.bincount(own, minlength=9))[own] > 1, (sizes == 0) & (left > 0))
        ).any():
            rises = some - some[np.arange(len(own)), own, None]
            row, target = divmod(np.where(may, rises, np.inf).argmin(), 9)
            left[[own[row], target]] += 1, -1
            own[row] = target
    assert (expected != symbols).sum() > 5
    separate(symbols, bounds, np.arange(30), costs, room)
    assert (symbols.tolist(), room.tolist()) == (expected.tolist(), left.tolist())


def test_one_more_symbol_is_added_only_when_a_prefix_is_full(embeddings):
    model = trained(embeddings[0], scheme="residual:stages=2")
    assert dvq.assign(embeddings[0][:1].repeat(16, axis=0), model, unique=True).shape == (16, 2)
    codes = dvq.assign(embeddings[0][:1].repeat(400, axis=0), model, unique=True)
    assert codes.shape == np.unique(codes, axis=0).shape == (400, 3)
    assert np.count_nonzero(codes[:, 2]) == 400 - 16
    np.testing.assert_array_equal(model.decode(codes), model.decode(codes[:, :2]))


def test_unique_codes_keep_the_balance(embeddings):
    model = trained(rows := embeddings[0], scheme="residual:stages=4", balance=1.05)
    codes = dvq.assign(rows, model, balance=1.05, unique=True)
    assert len(np.unique(codes, axis=0)) == len(rows)
    assert max(np.bincount(column).max() for column in codes.T[:4]) <= 263


def test_an_entropy_constraint_lowers_the_error_at_equal_entropy():
    rows = np.random.default_rng(0).laplace(size=(6000, 2))
    plain, priced = trained(rows), trained(rows, k=128, scheme="memoryless:lambda=0.27")
    (plain_bits, plain_error), (bits, error) = (
        (entropy(np.bincount(codes := each.encode(rows)), base=2), errors(each, codes, rows).mean())
        for each in (plain, priced)
    )
    costs = cdist(rows, priced.codebook, "sqeuclidean") + priced["price"]
    np.testing.assert_array_equal(priced.encode(rows), costs.argmin(axis=1))
    assert error == pytest.approx(2 * priced.settings["distortion"])
    # In two dimensions, a bit halves the error.
    assert abs(bits - plain_bits) < 0.5 and error * 2**bits < 0.85 * plain_error * 2**plain_bits


@pytest.mark.parametrize("capacity", [100, 101, 130, 10_000])
def test_groups_share_out_all_the_room_and_each_has_enough(capacity):
    counts = np.random.default_rng(0).multinomial(2000, np.random.default_rng(1).dirichlet([0.5] * 140))
    room = shared_room(counts := counts.reshape(7, 20), capacity)
    assert (room.sum(axis=0) == capacity).all() and (room.sum(axis=1) >= counts.sum(axis=1)).all()
    assert (room >= counts)[:, counts.sum(axis=0) <= capacity].all()


@pytest.mark.parametrize("scheme", ["memoryless", "residual:stages=3"])
@pytest.mark.parametrize(("balance", "unique"), [(1, False), (None, True), (1.05, True)])
def test_several_groups_do_nearly_as_well_as_one(embeddings, scheme, balance, unique, monkeypatch):
    model = trained(rows := embeddings[0], scheme=scheme)
    whole = dvq.assign(rows, model, balance=balance, unique=unique)
    monkeypatch.setattr(groups, "_GROUP_ROWS", 900)
    monkeypatch.setattr(partition, "_LEAST_VALUES", 1024)
    codes, again = (dvq.assign(rows, model, balance=balance, unique=unique, workers=n) for n in (1, 3))
    np.testing.assert_array_equal(codes, again)
    assert not unique or len(np.unique(codes, axis=0)) == len(rows)
    own = [each.reshape(len(rows), -1)[:, : 1 if scheme == "memoryless" else 3] for each in (codes, whole)]
    assert max(np.bincount(column).max() for column in own[0].T) <= math.ceil((balance or 16) * 250)
    assert errors(model, own[0], rows).mean() < 1.03 * errors(model, own[1], rows).mean()


@pytest.mark.parametrize("top", [1, 3, 40])
def test_top_gives_the_nearest_cells_in_order(top, tmp_path):
    rows, centres = np.split(np.random.default_rng(0).normal(size=(340, 5)), [300])
    rows[7] = np.nan
    labels, distances = dvq.assign(rows, centres, top=top, distance=True, missing="skip")
    truth = cdist(rows, centres)
    np.testing.assert_array_equal(labels, np.where(np.isnan(truth), -1, truth.argsort(axis=1))[:, :top])
    np.testing.assert_allclose(distances, np.sort(truth, axis=1)[:, :top])
    for name in ("top.csv", "top.zarr"):
        dvq.assign(rows, centres, tmp_path / name, top=top, distance=True, missing="skip")
    table = pd.read_csv(tmp_path / "top.csv")
    assert list(table)[1 : top + 1] == ["label", *(f"label_{at}" for at in range(2, top + 1))]
    np.testing.assert_allclose(table.iloc[:, 1:], np.hstack([labels, distances]))
    np.testing.assert_array_equal(zarr.open_group(tmp_path / "top.zarr")["distance"][:], distances)


def test_top_is_refused_where_it_has_no_meaning(embeddings):
    for model, more, message in (
        (embeddings[0][:2], {}, "only 2 cells"),
        (embeddings[0][:4], {"balance": 1.1}, "ask for one"),
        (trained(embeddings[0], scheme="residual:stages=2"), {}, "one label"),
    ):
        with pytest.raises(dvq.InputError, match=message):
            dvq.assign(embeddings[0], model, top=3, **more)
