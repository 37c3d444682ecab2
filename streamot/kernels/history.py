"""Sums over the whole history of a reference's features, a chunk of rows at a time."""

from .jit import Array, leaf

#: Planes of `blocks`, which has a row for each octave: the sum of squares of the blocks of 2**octave rows,
#: the sum of products of neighbours, and the last block.
POWER, LAGGED, LAST = range(3)


@leaf
def add_by_cell(features: Array, cells: Array, sums: Array) -> None:
    for i in range(len(features)):
        row, target = features[i], sums[cells[i]]
        for k in range(len(row)):
            target[k] += row[k]


@leaf
def to_residuals(features: Array, cells: Array, centres: Array, weights: Array) -> None:
    """In place: each feature less its centre, times its weight."""
    for i in range(len(features)):
        row, centre, weight = features[i], centres[cells[i]], weights[cells[i]]
        for k in range(len(row)):
            row[k] = (row[k] - centre[k]) * weight[k]


@leaf
def add_blocks(residuals: Array, seen: int, blocks: Array, higher: Array, carry: Array) -> None:
    """Add rows that follow `seen` earlier rows to `blocks`, and their third and fourth powers to `higher`."""
    third, fourth = higher[0], higher[1]
    for i in range(len(residuals)):
        row = residuals[i]
        for k in range(len(row)):
            carry[k] = row[k]
            third[k] += carry[k] * carry[k] * carry[k]
            fourth[k] += carry[k] * carry[k] * carry[k] * carry[k]
        for octave in range(blocks.shape[1]):
            power, lagged, last = blocks[POWER, octave], blocks[LAGGED, octave], blocks[LAST, octave]
            for k in range(len(row)):
                block, before = carry[k], last[k]
                power[k] += block * block
                lagged[k] += block * before
                last[k], carry[k] = block, block + before
            # Every second block completes one of the next octave.
            if not (seen + i) >> octave & 1:
                break
