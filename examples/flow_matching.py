"""Flow matching in two dimensions, trained on random pairs and on pairs from optimal transport.

A network learns the velocity that carries noise to the data. With transport's pairs its paths are nearly straight, so
a few Euler steps are enough to follow them.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons
from sklearn.neural_network import MLPRegressor

import streamot

STEPS, random = 40, np.random.default_rng(0)
data = 2 * (make_moons(5000, noise=0.05, random_state=0)[0] - [0.5, 0.25])
solver = streamot.SemiDiscreteOT(data, epsilon=0, cost="dot")
while not solver.estimate().converged:
    solver.learn_many(random.normal(size=(100_000, 2)))

pairings = {"Random pairs": lambda noise: random.integers(len(data), size=len(noise)), "Transport": solver.match_many}
figure, panels = plt.subplots(1, 2, figsize=(10, 4.6), sharex=True, sharey=True, layout="constrained")
for panel, (name, pair) in zip(panels, pairings.items(), strict=True):
    network = MLPRegressor(hidden_layer_sizes=(64, 64, 64), batch_size=256, learning_rate_init=0.002, random_state=0)
    for _ in range(60):
        noise, t = random.normal(size=(16_384, 2)), random.random((16_384, 1))
        velocity = data[pair(noise)] - noise
        network.partial_fit(np.hstack([noise + t * velocity, t]), velocity)

    places = [np.random.default_rng(1).normal(size=(1500, 2))]
    for t in (np.arange(STEPS) + 0.5) / STEPS:
        places.append(places[-1] + network.predict(np.insert(places[-1], 2, t, axis=1)) / STEPS)
    paths = np.array(places)
    # The mean squared gap between the velocity along a path and its mean, which is 0 for a straight one.
    curvature = np.square(STEPS * np.diff(paths, axis=0) - (paths[-1] - paths[0])).sum(axis=2).mean()
    print(f"{name}: curvature {curvature:.4f}")
    panel.plot(paths[:, :120, 0], paths[:, :120, 1], color="0.6", linewidth=0.6)
    panel.scatter(*paths[-1].T, s=4, zorder=3)
    panel.set(title=f"{name}: curvature {curvature:.3f}", aspect="equal")
figure.savefig("flow_matching.png", dpi=110)
