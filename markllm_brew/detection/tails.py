"""The chance that fair coins reach a weighted count."""

import math

import numpy as np

from markllm_brew.detection.compiled import kernel

_EXACT_UP_TO = 1000  # beyond this, 2**-count leaves the range of a float


def log_weighted_tail(weights: np.ndarray, agrees: np.ndarray) -> float:
    """log P(the weights of fair heads sum to at least those of `agrees`), for positive integer weights.

    With equal weights it is the binomial tail. Long texts get Hoeffding's upper bound instead.
    """
    total, lost = int(weights.sum()), int(weights[~agrees].sum())
    if len(weights) <= _EXACT_UP_TO:
        return math.log(_outcomes_losing_at_most(weights, lost)) - len(weights) * math.log(2)
    return -2 * max(total / 2 - lost, 0) ** 2 / float(np.square(weights).sum())


@kernel
def _outcomes_losing_at_most(weights: np.ndarray, lost: int) -> float:
    counts, updated = np.zeros(lost + 1), np.zeros(lost + 1)
    counts[0] = 1.0
    for weight in weights:
        for index in range(min(weight, lost + 1)):
            updated[index] = counts[index]
        source, target = counts[weight:], updated[weight:]
        for index in range(np.uint64(len(target))):
            target[index] = source[index] + counts[index]
        counts, updated = updated, counts
    return counts.sum()
