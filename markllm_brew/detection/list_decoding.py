"""Soft decoding of any binary linear code: a beam search that takes the most reliable evidence first."""

import numpy as np

from markllm_brew.detection.compiled import kernel, popcount

_ONE = np.uint64(1)
_ZERO = np.uint64(0)


def likeliest_words(masks: np.ndarray, log_likelihood: np.ndarray, *, beam: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `beam` words, uint64, and their log-likelihoods, in no order.

    Group g observes a k-bit symbol whose bit i is the parity of `masks[g, i] & word`. `masks` is uint64[G, k] and
    `log_likelihood` is float64[G, 2**k]. Bits that no mask determines come back as 0.
    """
    order = np.argsort(-log_likelihood.max(axis=1), kind="stable")
    return _search(masks[order], log_likelihood[order], beam)


@kernel
def _parity(value: np.uint64) -> np.uint64:
    return popcount(value) & _ONE


@kernel
def every_likelihood(masks: np.ndarray, log_odds: np.ndarray, bits: int) -> np.ndarray:
    """The log-likelihood of every word, up to a constant, from the log-odds that each mask's parity is 0."""
    scores = np.zeros(1 << bits)
    for group in range(len(masks)):
        for word in range(np.uint64(len(scores))):
            scores[word] -= log_odds[group] if _parity(masks[group] & np.uint64(word)) else 0.0
    return scores


@kernel
def _eliminate(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gaussian elimination. The first independent masks become the unknowns y of the search.

    Returns every mask as a sum of unknowns, the rank after each group, and for each unknown the word it alone gives.
    """
    vectors, sums = np.zeros(64, np.uint64), np.zeros(64, np.uint64)  # parity(vector & word) = parity(sum & y)
    expressed, ranks = np.zeros_like(masks), np.zeros(len(masks), np.int64)
    rank = 0
    for group in range(masks.shape[0]):
        for bit in range(masks.shape[1]):
            rest, total = masks[group, bit], _ZERO
            for pivot in range(rank):
                if rest & vectors[pivot] & (_ZERO - vectors[pivot]):
                    rest ^= vectors[pivot]
                    total ^= sums[pivot]
            if rest:
                vectors[rank], sums[rank] = rest, total | _ONE << np.uint64(rank)
                total = _ONE << np.uint64(rank)
                rank += 1
            expressed[group, bit] = total
        ranks[group] = rank
    basis = np.zeros(rank, np.uint64)
    for unknown in range(rank):
        for pivot in range(rank - 1, -1, -1):
            if (sums[pivot] >> np.uint64(unknown) & _ONE) != _parity(vectors[pivot] & basis[unknown]):
                basis[unknown] |= vectors[pivot] & (_ZERO - vectors[pivot])
    return expressed, ranks, basis


@kernel
def _keep_best(states: np.ndarray, scores: np.ndarray, beam: int) -> tuple[np.ndarray, np.ndarray]:
    """Finds the cut by bisection, which vectorises where a sort would not."""
    high = scores.max()
    low = scores.min() - 1.0
    for _ in range(14):
        middle = (low + high) / 2
        above = 0
        for score in scores:
            above += score > middle
        if above > beam:
            low = middle
        else:
            high = middle
    kept_states, kept_scores = np.empty(beam + 1, np.uint64), np.empty(beam + 1)
    count = 0
    for floor, ceiling in ((high, np.inf), (low, high)):
        for index in range(len(scores)):
            kept_states[count], kept_scores[count] = states[index], scores[index]
            count += (scores[index] > floor) & (scores[index] <= ceiling) & (count < beam)
    return kept_states[:count], kept_scores[:count]


@kernel
def _search(masks: np.ndarray, log_likelihood: np.ndarray, beam: int) -> tuple[np.ndarray, np.ndarray]:
    expressed, ranks, basis = _eliminate(masks)
    states, scores = np.zeros(1, np.uint64), np.zeros(1)
    rank = 0
    for group in range(len(masks)):
        if ranks[group] > rank:
            count, branches = len(states), 1 << (ranks[group] - rank)
            grown_states, grown_scores = np.empty(count * branches, np.uint64), np.empty(count * branches)
            for branch in range(branches):
                for index in range(count):
                    grown_states[branch * count + index] = states[index] | np.uint64(branch) << np.uint64(rank)
                    grown_scores[branch * count + index] = scores[index]
            states, scores, rank = grown_states, grown_scores, ranks[group]
        symbols = np.zeros(len(states), np.uint64)
        for bit in range(masks.shape[1]):
            mask = expressed[group, bit]
            for index in range(len(states)):
                symbols[index] |= _parity(states[index] & mask) << np.uint64(bit)
        for index in range(len(states)):
            scores[index] += log_likelihood[group, symbols[index]]
        if len(states) > beam:
            states, scores = _keep_best(states, scores, beam)
    words = np.zeros(len(states), np.uint64)
    for unknown in range(rank):
        for index in range(len(states)):
            words[index] ^= basis[unknown] * (states[index] >> np.uint64(unknown) & _ONE)
    return words, scores
