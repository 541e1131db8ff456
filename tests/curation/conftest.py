import numpy as np
import pytest

from dvq.datasets import partition


@pytest.fixture(autouse=True)
def several_partitions(monkeypatch, tmp_path):
    monkeypatch.setattr(partition, "_LEAST_VALUES", 256)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def topics():
    """1,200 rows round six centres, of very different sizes."""
    random = np.random.default_rng(0)
    centres = 4 * random.normal(size=(6, 8))
    labels = random.permutation(np.repeat(np.arange(6), [700, 300, 150, 40, 9, 1]))
    return (centres[labels] + random.normal(size=(1200, 8))).astype(np.float32), centres
