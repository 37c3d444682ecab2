"""A balanced binary tree of points, and a branch-and-bound search in it for the highest score x·z + b.

Node i of level l holds the points from i·m/2**l up to (i + 1)·m/2**l, rounded down, and has the number 2**l + i. Within
a node the bias b of a transport plan is nearly linear in z. So with b ≤ top + slope·(z − centre), no score there
exceeds x·centre + top + |x + slope|·(half the sides of its box), a bound that is tight for the rows that the node
receives.
"""

from functools import partial

import numpy as np

from .jit import ANY_ORDER, Array, inline, kernel

#: A node's split direction is estimated from at most _SAMPLE of its points.
_SAMPLE = 128
#: Allows for the rounding of float64 in the bounds.
_MARGIN = 1e-14


@partial(kernel, fastmath=ANY_ORDER)
def halving_order(points: Array, depth: int, turns: int) -> Array:
    """A permutation of the points that makes every node's points contiguous.

    Nodes are split along their widest axis, turned toward their principal one by some `turns` of power iteration.
    """
    m, d = points.shape
    order, keys = np.arange(m), np.empty(m)
    sample, mean, axis, turned = np.empty((_SAMPLE, d)), np.empty(d), np.empty(d), np.empty(d)
    for node in range(1, 2**depth):
        level = int(np.log2(node))
        start, end = (node - 2**level) * m >> level, (node + 1 - 2**level) * m >> level
        count = min(end - start, _SAMPLE)
        mean[:], turned[:], axis[:] = 0.0, 0.0, 0.0
        for i in range(count):
            for k in range(d):
                sample[i, k] = points[order[start + i * (end - start) // count], k]
                mean[k] += sample[i, k] / count
        for i in range(count):
            for k in range(d):
                sample[i, k] -= mean[k]
                turned[k] += sample[i, k] ** 2
        axis[turned.argmax()] = 1.0
        for _ in range(turns):
            turned[:], length = 0.0, 1e-300
            for i in range(count):
                along = 0.0
                for k in range(d):
                    along += sample[i, k] * axis[k]
                for k in range(d):
                    turned[k] += along * sample[i, k]
                length += along * along
            for k in range(d):
                axis[k] = turned[k] / length
        for i in range(start, end):
            along = 0.0
            for k in range(d):
                along += points[order[i], k] * axis[k]
            keys[i] = along
        order[start:end] = order[start:end][np.argsort(keys[start:end])]
    return order


@partial(kernel, fastmath=ANY_ORDER)
def fit_planes(points: Array, bias: Array, means: Array, inverses: Array, boxes: Array) -> Array:
    """For each node: the centre and half sides of its box, and the slope and top of a plane above its biases.

    The slope is that of least squares, from the `means` of the nodes' points and the `inverses` of their scatter.
    """
    (m, d), nodes = points.shape, len(means)
    planes, moments, sums = np.zeros((nodes, 3 * d + 1)), np.zeros((nodes, d)), np.zeros(nodes)
    for node in range(nodes - 1, 0, -1):
        level = int(np.log2(node))
        start, end = (node - 2**level) * m >> level, (node + 1 - 2**level) * m >> level
        if 2 * node >= nodes:
            for j in range(start, end):
                sums[node] += bias[j]
                for k in range(d):
                    moments[node, k] += (bias[j] - bias[start]) * (points[j, k] - means[node, k])
        else:
            for child in range(2 * node, 2 * node + 2):
                sums[node] += sums[child]
                for k in range(d):
                    moments[node, k] += moments[child, k] + sums[child] * (means[child, k] - means[node, k])
        plane, top = planes[node], -np.inf
        for k in range(d):
            plane[k], plane[d + k] = boxes[node, 0, k], boxes[node, 1, k]
            for other in range(d):
                plane[2 * d + k] += inverses[node, k, other] * moments[node, other]
        for j in range(start, end):
            height = bias[j]
            for k in range(d):
                height -= plane[2 * d + k] * (points[j, k] - plane[k])
            top = max(top, height)
        plane[3 * d] = top + _MARGIN * abs(top)
    return planes


@kernel
def best_by_bounds(rows: Array, points: Array, bias: Array, planes: Array, chosen: Array, best: Array) -> None:
    """Write each row's point and its score."""
    nodes, bounds = np.empty(64, np.int64), np.empty(64)
    # Spelt out so that the loops over few coordinates are compiled away.
    if points.shape[1] == 2:
        _descend(2, rows, points, bias, planes, nodes, bounds, chosen, best)
    elif points.shape[1] == 3:
        _descend(3, rows, points, bias, planes, nodes, bounds, chosen, best)
    else:
        _descend(points.shape[1], rows, points, bias, planes, nodes, bounds, chosen, best)


@partial(inline, fastmath=ANY_ORDER)
def _descend(
    d: int,
    rows: Array,
    points: Array,
    bias: Array,
    planes: Array,
    nodes: Array,
    bounds: Array,
    chosen: Array,
    best: Array,
) -> None:
    """Depth first, into the child with the higher bound. `nodes` and their `bounds` are the stack of the others."""
    m, leaves = len(points), len(planes) // 2
    depth = int(np.log2(leaves))
    for i in range(len(rows)):
        nodes[0], bounds[0], waiting, highest, found = 1, np.inf, 1, -np.inf, 0
        while waiting:
            waiting -= 1
            node, bound = nodes[waiting], bounds[waiting]
            while node < leaves and bound > highest:
                left, right = planes[2 * node, 3 * d], planes[2 * node + 1, 3 * d]
                for k in range(d):
                    x, a, b = rows[i, k], 2 * node, 2 * node + 1
                    left += x * planes[a, k] + abs(x + planes[a, 2 * d + k]) * planes[a, d + k]
                    right += x * planes[b, k] + abs(x + planes[b, 2 * d + k]) * planes[b, d + k]
                node, bound = 2 * node + (right > left), max(left, right)
                nodes[waiting], bounds[waiting] = node ^ 1, min(left, right)
                waiting += bounds[waiting] > highest
            if bound > highest:
                for j in range((node - leaves) * m >> depth, (node + 1 - leaves) * m >> depth):
                    score = bias[j]
                    for k in range(d):
                        score += rows[i, k] * points[j, k]
                    if score > highest:
                        highest, found = score, j
        chosen[i], best[i] = found, highest


@partial(kernel, fastmath=ANY_ORDER)
def nearest_among(
    points: Array, others: Array, groups: Array, near: Array, edges: Array, count: int
) -> tuple[Array, Array]:
    """For each point, the `count` nearest `others` and their distances, nearest first.

    For point i, only the groups near[groups[i]] are searched. Group g holds others[edges[g] : edges[g + 1]].
    """
    places, squares = np.zeros((len(points), count), np.int32), np.full((len(points), count), np.inf, np.float32)
    for i in range(len(points)):
        for group in near[groups[i]]:
            for j in range(edges[group], edges[group + 1]):
                square, at = np.float32(0.0), count
                for k in range(points.shape[1]):
                    square += (points[i, k] - others[j, k]) ** 2
                while at and square < squares[i, at - 1]:
                    at -= 1
                    if at + 1 < count:
                        squares[i, at + 1], places[i, at + 1] = squares[i, at], places[i, at]
                if at < count:
                    squares[i, at], places[i, at] = square, j
    return places, np.sqrt(squares)
