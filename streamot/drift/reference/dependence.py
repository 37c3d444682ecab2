"""How much the dependence between rows widens the average of each feature."""

import numpy as np

from ...kernels.jit import Array

#: Averages are followed up to 2**11 rows.
_OCTAVES = 11


def variance_ratios(centred: Array, kinds: Array, z: float) -> Array:
    """Row s: the variance of a mean of 2**s rows, over what independent rows would give.

    Doubling a block multiplies the ratio by 1 + ρ, where ρ is the correlation of neighbouring
    blocks. Measured ρ is noisy, so it is drawn towards half the ρ of the octave before and towards
    features of the same kind. What stays uncertain is added as a margin for a threshold at `z`.
    """
    ratios, doubts = np.ones((2, _OCTAVES + 1, centred.shape[1]))
    doubts[0] = 0
    previous, blocks = np.zeros(centred.shape[1]), centred
    for octave in range(_OCTAVES):
        expected = previous * np.where(previous > 0.6, 0.75, 0.5)
        doubt = np.square(0.35 * previous)
        if (count := len(blocks)) >= 8:
            power = np.einsum("ij,ij->j", blocks, blocks)
            varies = power > 1e-9
            measured = np.einsum("ij,ij->j", blocks[1:], blocks[:-1]) / np.where(varies, power, 1)
            measured += (1 + 3 * np.maximum(measured, 0)) / count
            expected, doubt = _combine(measured, 1 / count, expected, doubt, np.where(varies, kinds, -1))
            blocks = blocks[: count - count % 2 : 2] + blocks[1::2]
        previous = np.clip(expected, -0.7, 1)
        ratios[octave + 1] = ratios[octave] * (1 + previous)
        doubts[octave + 1] = doubts[octave] + doubt / np.square(1 + np.maximum(previous, 0))
    return np.maximum(ratios * np.exp(np.minimum(z * z * doubts / 4, 0.7)), 0.25)


def _combine(measured: Array, noise: float, expected: Array, doubt: Array, kinds: Array) -> tuple[Array, Array]:
    """The posterior mean and variance of ρ. Features of kind -1 never vary, and keep their prior."""
    expected, doubt = expected.copy(), doubt.copy()
    for kind in np.unique(kinds[kinds >= 0]):
        members = np.flatnonzero(kinds == kind)
        prior, variance = expected[members], doubt[members]
        surprise = np.clip(measured[members] - prior, -3 * np.sqrt(noise), 3 * np.sqrt(noise))
        common, common_noise = surprise.mean(), noise / len(members)
        if len(members) > 1 and common**2 > 4 * common_noise:
            prior = prior + common * (1 - 2 * common_noise / common**2)
        scatter = np.square(surprise - common).mean() - noise * (1 + 2 / np.sqrt(len(members)))
        gap = measured[members] - prior
        # A feature far from the others is believed: dependence in one column is common.
        variance = np.maximum(variance + max(scatter, 0), np.where(gap > 2.7 * np.sqrt(noise), gap**2, 0))
        trust = variance / (variance + noise)
        expected[members], doubt[members] = prior + trust * gap, trust * noise
    return expected, doubt


def follows_level(levels: Array, means: Array, spreads: Array) -> Array:
    """Whether each channel's prediction errors still depend on where it has been, as those of counts do."""
    past = levels[:-4] + levels[1:-3] + levels[2:-2] + levels[3:-1]
    far = np.square(past) - np.square(past).mean(axis=0)
    evidence = np.zeros(levels.shape[1])
    for cause, effect in ((past, spreads[4:]), (far, spreads[4:]), (far, means[4:])):
        products = cause * effect
        evidence += np.square(products.sum(axis=0)) / (np.square(products).sum(axis=0) + 1e-9)
    # Chance passes this in one channel of a hundred.
    return evidence > 11.3


def shared_movement(centred: Array, random: np.random.Generator) -> float:
    """How much more features move together over many rows than within one, as when one leads another.

    The result is the rise in the top eigenvalue of their correlation matrix.
    """
    centred = centred[:8192]
    shuffled, excess = centred[random.permutation(len(centred))], 0.0
    for size in (8, 32, 128):
        if len(centred) >= 12 * size:
            real, chance = (_top_eigenvalue(rows, size) for rows in (centred, shuffled))
            if real > 1.3 * chance:
                excess = max(excess, 1.3 * (real - chance) + 0.5)
    return excess


def _top_eigenvalue(rows: Array, size: int) -> float:
    sums = rows[: len(rows) // size * size].reshape(-1, size, rows.shape[1]).sum(axis=1)
    sums /= np.sqrt(np.square(sums).sum(axis=0)) + 1e-6
    return float(np.linalg.eigvalsh(sums.T @ sums if sums.shape[1] < len(sums) else sums @ sums.T)[-1])
