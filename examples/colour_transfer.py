"""Give one photograph the colours of another. Both come with scikit-learn."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import streamot

source, target = (load_sample_image(name) / 255 for name in ("china.jpg", "flower.jpg"))
x, y = source.reshape(-1, 3), target.reshape(-1, 3)
random = np.random.default_rng(0)

# The map averages the colours that a pixel goes to. An ε well under the default keeps that from dulling them.
solution = streamot.solve_discrete(random.choice(x, 4000), random.choice(y, 4000), epsilon=0.002)
moved = solution.transform_many(x)

print(f"the result has {moved.std(axis=0).sum() / y.std(axis=0).sum():.0%} of the target's spread of colours")
plt.imsave("colour_transfer.png", np.hstack([source, target, moved.reshape(source.shape).clip(0, 1)]))
print("wrote colour_transfer.png")
