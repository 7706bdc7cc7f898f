"""Sums over the points in many quadrants of the plane, in a time of order n log n."""

import numpy as np


def _running(values: np.ndarray) -> np.ndarray:
    """Each row's sums of its first 0, 1, 2, ... values."""
    sums = np.zeros((len(values), values.shape[1] + 1), np.result_type(values, int))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums


def sums_below(
    x: np.ndarray, y: np.ndarray, weight: np.ndarray, top_x: np.ndarray, top_y: np.ndarray
) -> np.ndarray:
    """For each corner, the weight of the points with x <= top_x and y <= top_y.

    The points are halved again and again by x, and each block keeps its points in the order of y
    (a wavelet tree). A quadrant is then the first points of at most one block at each level. No
    sum is subtracted from another, so a small one keeps its digits.
    """
    size, by_x, by_y = 1 << len(x).bit_length(), np.argsort(x), np.argsort(y)
    rank = np.arange(size)
    rank[by_x] = np.arange(len(x))
    rank[: len(x)] = rank[by_y]
    weight = np.r_[weight[by_y], np.zeros(size - len(x))]
    reach = np.searchsorted(x[by_x], top_x, "right")
    # Each corner's block, and how many of the points there are low enough in y.
    count = np.searchsorted(y[by_y], top_y, "right")
    block, total, blocks = np.zeros_like(count), np.zeros(len(count)), 1
    while half := size // (2 * blocks):
        is_left, passes = (rank & half) == 0, (reach & half) > 0
        on_left = _running(is_left.reshape(blocks, -1))[block, count]
        order = np.r_[np.flatnonzero(is_left), np.flatnonzero(~is_left)]
        rank, weight = rank[order], weight[order]
        total += passes * _running(weight[: size // 2].reshape(blocks, half))[block, on_left]
        block, count = block + passes * blocks, np.where(passes, count - on_left, on_left)
        blocks *= 2
    return total
