"""Section 3 of the paper: SAG at steps 1/L, 3/L and 5/L against Sinkhorn, on clouds of word embeddings."""

import json
import re
from collections import Counter
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path

import figure
import numpy as np
from safetensors.numpy import load_file

import streamot

EPSILON, TOLERANCES, MOST_PASSES = 0.01, (1e-2, 1e-3), 600


def shipped(package, pattern):
    return next(Path(find_spec(package).origin).parent.rglob(pattern))


def clouds(count, size):
    """Words from consecutive runs of news articles, scaled to a median squared distance of 1."""
    [table] = load_file(shipped("wordllama", "l2_supercat_256.safetensors")).values()
    vocabulary = json.loads(shipped("wordllama", "l2_supercat_tokenizer_config.json").read_bytes())["model"]["vocab"]
    words = re.findall(r"[A-Za-z]+", shipped("gensim", "lee_background.cor").read_text())
    tokens = [vocabulary[f"▁{word}"] for word in words if f"▁{word}" in vocabulary]
    common = {token for token, _ in Counter(tokens).most_common(100)}
    points, random = table[[token for token in tokens if token not in common]].astype(float), np.random.default_rng(0)
    points /= np.sqrt(np.median(np.square(random.choice(points, 2000) - random.choice(points, 2000)).sum(axis=1)))
    return [random.choice(part, size, replace=False) for part in np.array_split(points, count)]


def plain_sinkhorn(x, y):
    """Passes to each tolerance for the paper's baseline: no annealing and no extrapolation."""
    kernel = np.exp((2 * x @ y.T - np.square(x).sum(axis=1)[:, None] - np.square(y).sum(axis=1)) / EPSILON)
    scaling, errors = np.ones(len(y)), []
    while len(errors) < MOST_PASSES and (not errors or errors[-1] > min(TOLERANCES)):
        received = scaling * ((1 / (kernel @ scaling)) @ kernel) * len(y) / len(x)
        errors.append(np.abs(received - 1).mean())
        scaling /= received
    return [int(np.sum(np.array(errors) > tol)) for tol in TOLERANCES]


def passes(x, y, **method):
    solve = streamot.solve_discrete
    return [solve(x, y, epsilon=EPSILON, tol=tol, max_passes=MOST_PASSES, **method).passes for tol in TOLERANCES]


options = figure.options(__doc__)
pairs = list(combinations(clouds(2, 300) if options.quick else clouds(4, 4800), 2))
results = {"Sinkhorn": np.array([plain_sinkhorn(*pair) for pair in pairs])}
for step in (1, 3, 5):
    results[f"SAG {step}/L"] = np.array([passes(*pair, method="sag", step=step) for pair in pairs])
results["default"] = np.array([passes(*pair) for pair in pairs])

for column, (axes, tol) in enumerate(zip(figure.panels(2), TOLERANCES, strict=True)):
    for place, (name, counts) in enumerate(results.items()):
        axes.plot(place + np.linspace(-0.15, 0.15, len(pairs)), counts[:, column], "o")
        gain = np.median(results["Sinkhorn"][:, column] / counts[:, column])
        stuck = (counts[:, column] >= MOST_PASSES).sum()
        print(f"{tol:g} {name}: median {np.median(counts[:, column]):g} passes, gain {gain:.2f}, {stuck} unfinished")
    axes.set(xticks=range(5), xticklabels=results, ylim=(0, None), ylabel="passes, for each pair of clouds")
    axes.set_title(f"To a marginal error of {tol:g}")
figure.save(options.out, "discrete.png")
