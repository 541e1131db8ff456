"""Make the SIFT set: about a million descriptors of the training and validation pictures, shuffled."""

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
    np.save(CACHE / "sift.npy", np.random.default_rng(0).permutation(descriptors("train", "validation")))
