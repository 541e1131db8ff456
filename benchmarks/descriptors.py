"""Make the SIFT set: about a million descriptors of the training and validation pictures, shuffled."""

import cv2
import numpy as np
from PIL import Image
from workloads import CACHE, DATA


def main() -> None:
    cv2.setNumThreads(1)
    sift = cv2.SIFT_create(contrastThreshold=0, edgeThreshold=30)
    files = sorted(file for part in ("train", "validation") for file in (DATA / part).rglob("*.*"))
    found = [sift.detectAndCompute(np.asarray(Image.open(file).convert("L")), None)[1] for file in files]
    rows = np.concatenate([rows for rows in found if rows is not None]).astype(np.uint8)
    CACHE.mkdir(parents=True, exist_ok=True)
    np.save(CACHE / "sift.npy", np.random.default_rng(0).permutation(rows))


if __name__ == "__main__":
    main()
