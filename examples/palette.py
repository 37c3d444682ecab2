"""Reduce a photograph to 16 colours that each cover as many pixels, with two commands."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.datasets import load_sample_image

photo = load_sample_image("china.jpg")
pq.write_table(pa.table(list(photo.reshape(-1, 3).T), ["red", "green", "blue"]), "pixels.parquet")

for command in (
    "streamot solve pixels.parquet --points 16 -o palette.model",
    "streamot transform pixels.parquet --model palette.model -o reduced.parquet",
):
    subprocess.run([sys.executable, "-m", *command.split()], check=True)

reduced = np.column_stack(pq.read_table("reduced.parquet").columns).round().astype(np.uint8)
plt.imsave("palette.png", np.hstack([photo, reduced.reshape(photo.shape)]))
print(f"wrote palette.png, whose right half has {len(np.unique(reduced, axis=0))} colours")
