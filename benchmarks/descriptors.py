"""Make two sets of SIFT descriptors, shuffled, unless they exist.

`sift` has about a million, of the training and validation pictures. `other` is of the classic pictures and
the graphics, on which dvq was not tuned.
"""

import cv2
import numpy as np
from PIL import Image
from workloads import CACHE, DATA


def descriptors(*folders: str) -> np.ndarray:
    """Of all pictures in these folders of the data."""
    cv2.setNumThreads(1)
    sift = cv2.SIFT_create(contrastThreshold=0, edgeThreshold=30)
    files = sorted(file for part in folders for file in (DATA / part).rglob("*.*"))
    found = [sift.detectAndCompute(np.asarray(Image.open(file).convert("L")), None)[1] for file in files]
    return np.concatenate([rows for rows in found if rows is not None]).astype(np.uint8)


if __name__ == "__main__":
    CACHE.mkdir(parents=True, exist_ok=True)
    for name, folders in {"sift": ("train", "validation"), "other": ("classic", "graphics")}.items():
        if not (path := CACHE / f"{name}.npy").exists():
            np.save(path, np.random.default_rng(0).permutation(descriptors(*folders)))
