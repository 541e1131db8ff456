import numpy as np
import pytest


@pytest.fixture(scope="session")
def embeddings():
    """4,000 rows to train on and 500 unseen ones: uneven clusters, on 12 correlated components."""
    random = np.random.default_rng(0)
    centres = 2 * random.normal(size=(12, 12))[random.geometric(0.3, 4500) % 12]
    rows = (centres + random.normal(size=(4500, 12))) * 0.7 ** np.arange(12) @ random.normal(size=(12, 12))
    return np.split(rows.astype(np.float32), [4000])
