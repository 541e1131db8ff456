"""For .ci/installs: with the models of another processor's quick start, this one must get its results."""

import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal
from PIL import Image
from skimage import data

import dvq

if __name__ == "__main__":
    theirs, samples = Path(sys.argv[1]), Path(data.data_dir)
    vectors, model = np.load(Path(__file__).parents[2] / "jobs/digits.npy"), dvq.load(theirs / "model.zarr")
    labels = np.loadtxt(theirs / "labels.csv", int, delimiter=",", skiprows=1, usecols=-1)
    assert_array_equal(dvq.assign(vectors, theirs / "clusters.zarr"), labels)
    assert dvq.encode(theirs / "decoded.png", model) == (theirs / "own.dvq").read_bytes()
    assert_array_equal(dvq.decode(theirs / "own.dvq", model), Image.open(theirs / "own.png"))
    assert_array_equal(dvq.decode(theirs / "picture.dvq"), Image.open(theirs / "decoded.png"))
    print("The labels, the codebook's file and the pixels of both .dvq files are equal.")
    # A restored JPEG file is promised only to within a level.
    errors = np.abs(
        dvq.restore(samples / "rocket.jpg") - np.asarray(Image.open(theirs / "restored.png"), int)
    )
    print(f"Restored samples that differ: {np.count_nonzero(errors)} of {errors.size}.")
    assert errors.max() <= 1
