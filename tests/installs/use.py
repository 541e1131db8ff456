"""For .ci/installs: train on two worker processes, and restore a picture."""

import numpy as np
from distributed import Client
from PIL import Image
from skimage import data

import dvq

if __name__ == "__main__":
    rows = np.random.default_rng(0).integers(256, size=(300_000, 1)) // np.arange(1, 17)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        means = dvq.LBG(32).fit(rows)
    distances = np.square(rows[:999, None] - means.cluster_centers_).sum(axis=2)
    assert (distances.argmin(axis=1) == means.labels_[:999]).all()
    Image.fromarray(original := data.chelsea()).save("photo.jpg", quality=10)
    plain, restored = (
        np.square(x - 1.0 * original).mean() for x in (Image.open("photo.jpg"), dvq.restore("photo.jpg"))
    )
    assert restored < 0.9 * plain
    print(f"inertia {means.inertia_:.8g}, gain {10 * np.log10(plain / restored):.3f} dB")
