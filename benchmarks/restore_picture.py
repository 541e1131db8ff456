"""Make docs/images/restore.png, from NASA's public-domain portrait of Eileen Collins in scikit-image."""

import io

import numpy as np
from PIL import Image
from skimage.data import astronaut
from tables import DOCS

import dvq
from dvq.report.metrics import psnr

original, file = astronaut(), io.BytesIO()
Image.fromarray(original).save(file, "JPEG", quality=15)
decodes = np.asarray(Image.open(file)), dvq.restore(file.getvalue())
left, right = (decode[40:232, 120:328].repeat(2, axis=0).repeat(2, axis=1) for decode in decodes)
gap = np.full((len(left), 8, 3), 255, np.uint8)
Image.fromarray(np.hstack([left, gap, right])).save(DOCS / "images" / "restore.png", optimize=True)
print(*(f"{psnr(original, decode):.2f} dB" for decode in decodes))
