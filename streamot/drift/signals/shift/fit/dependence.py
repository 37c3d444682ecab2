"""How much the dependence between rows widens the average of each feature."""

import numpy as np

from .....kernels.jit import Array

#: Fewer blocks than this say nothing of the correlation between them.
_FEWEST_BLOCKS = 8
#: Once blocks outgrow a column's memory, their correlation halves with each doubling.
#: That guess is good to about a third of the last correlation.
_FADING, _GUESS_ERROR = 0.5, 0.35
#: A feature keeps its own correlation if that is _STANDS_OUT standard errors above those of its kind, since dependence
#: in a single column is common.
_STANDS_OUT = 2.7
#: Rows that cancel each other, as those of a timetable do, are trusted to quarter the variance and no more.
_LEAST_RATIO = 0.25
#: The margin for what stays uncertain at most doubles the variance.
_MOST_MARGIN = 2.0
#: The top eigenvalue of a sample's correlations varies by about a third. _MOST_COMPARED rows estimate it well enough.
_BEYOND_CHANCE, _MOST_COMPARED = 1.3, 8192


def variance_ratios(correlations: Array, rows: int, kinds: Array, z: float) -> Array:
    """Row s: the variance of a mean of 2**s rows, over what independent rows would give.

    Doubling a block multiplies the ratio by 1 + ρ, where ρ is the correlation of neighbouring blocks. Measured ρ is
    noisy, so it is shrunk towards a guess from the octave before and towards features of the same kind. What stays
    uncertain is added as a margin for a threshold at `z`.
    """
    ratios, doubts = np.ones((len(correlations) + 1, len(kinds))), np.zeros((len(correlations) + 1, len(kinds)))
    previous = np.zeros(len(kinds))
    for octave, measured in enumerate(correlations):
        expected = previous * _FADING
        doubt = np.square(_GUESS_ERROR * previous)
        if (count := rows >> octave) >= _FEWEST_BLOCKS:
            # On few blocks a correlation comes out low in proportion to itself, and high by the error of
            # the held-out mean that neighbours share.
            unbiased = measured + (3 * np.maximum(measured, 0) - 1) / count
            expected, doubt = _combine(unbiased, 1 / count, expected, doubt, np.where(np.isnan(measured), -1, kinds))
        previous = np.clip(expected, _LEAST_RATIO - 1, 1)
        ratios[octave + 1] = ratios[octave] * (1 + previous)
        doubts[octave + 1] = doubts[octave] + doubt / np.square(1 + np.maximum(previous, 0))
    # Student's correction: a variance whose logarithm has variance d raises z² by about z²·d/4 of itself.
    return np.maximum(ratios * np.exp(np.minimum(z * z * doubts / 4, np.log(_MOST_MARGIN))), _LEAST_RATIO)


def _combine(measured: Array, noise: float, expected: Array, doubt: Array, kinds: Array) -> tuple[Array, Array]:
    """The posterior mean and variance of ρ. Features of kind -1 keep their prior."""
    expected, doubt = expected.copy(), doubt.copy()
    for kind in np.unique(kinds[kinds >= 0]):
        members = np.flatnonzero(kinds == kind)
        prior, variance = expected[members], doubt[members]
        # Cut at three standard errors, so that one feature cannot dominate its kind.
        surprise = np.clip(measured[members] - prior, -3 * np.sqrt(noise), 3 * np.sqrt(noise))
        common, common_noise = surprise.mean(), noise / len(members)
        # What they have in common, and their scatter, count beyond two standard errors.
        if len(members) > 1 and common**2 > 4 * common_noise:
            prior = prior + common * (1 - 2 * common_noise / common**2)
        scatter = np.square(surprise - common).mean() - noise * (1 + 2 / np.sqrt(len(members)))
        gap = measured[members] - prior
        variance = np.maximum(variance + max(scatter, 0), np.where(gap > _STANDS_OUT * np.sqrt(noise), gap**2, 0))
        trust = variance / (variance + noise)
        expected[members], doubt[members] = prior + trust * gap, trust * noise
    return expected, doubt


def shared_movement(centred: Array, random: np.random.Generator) -> float:
    """How much more features move together over many rows than within one, as when one leads another.

    The result is the rise in the top eigenvalue of their correlation matrix.
    """
    centred = centred[:_MOST_COMPARED]
    shuffled, excess = centred[random.permutation(len(centred))], 0.0
    for size in (8, 32, 128):
        if len(centred) >= 1.5 * _FEWEST_BLOCKS * size:
            real, chance = (_top_eigenvalue(rows, size) for rows in (centred, shuffled))
            if real > _BEYOND_CHANCE * chance:
                excess = max(excess, _BEYOND_CHANCE * (real - chance))
    return excess


def _top_eigenvalue(rows: Array, size: int) -> float:
    sums = rows[: len(rows) // size * size].reshape(-1, size, rows.shape[1]).sum(axis=1)
    sums /= np.sqrt(np.square(sums).sum(axis=0)) + 1e-6
    return float(np.linalg.eigvalsh(sums.T @ sums if sums.shape[1] < len(sums) else sums @ sums.T)[-1])
