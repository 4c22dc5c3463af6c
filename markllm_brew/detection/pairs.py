"""A text under context placement: one vote for each (previous token, token) pair."""

import math
from dataclasses import dataclass

import numpy as np

from markllm_brew.core.codes import parity
from markllm_brew.core.context import ContextPlacement
from markllm_brew.detection.compiled import kernel, popcount
from markllm_brew.detection.roles import Role

# A pair's weight says how likely it is to be as the model wrote it. Words of several tokens are what synonyms leave
# behind, while a token that recurs in the text is probably original. Fitted as the alignment priors were.
_WEIGHTS = {  # what a role adds as the pair's second token, and as its first
    Role.SHORT_WORD: (1, 4),
    Role.WORD: (1, 3),
    Role.WORD_HEAD: (-1, 0),
    Role.WORD_TAIL: (1, 1),
    Role.NAME: (1, 2),
    Role.NAME_TAIL: (2, 4),
    Role.SENTENCE_START: (3, 4),
    Role.HEADLESS_SENTENCE: (1, 3),
    Role.GLUED_WORD: (2, 4),
    Role.SIGN: (1, 4),
    Role.BLANK: (0, 3),
}
_REPEATS_FORGOTTEN_AFTER = 256
_END_BONUS = 3.0  # a text is more often marked to its very ends than nearly so
_AS_SECOND, _AS_FIRST = np.array([_WEIGHTS[role] for role in Role]).T


@dataclass(frozen=True)
class Pairs:
    """Entry t is the pair that ends in token t. Entry 0 is never counted."""

    contexts: np.ndarray  # int[T]: an index into `masks`
    masks: np.ndarray  # uint64[distinct tokens]
    bits: np.ndarray  # uint8[T]
    weights: np.ndarray  # int64[T], from the text alone
    last_seen: np.ndarray  # int64[T]: where the same pair stood before, or -1

    @classmethod
    def of(cls, placement: ContextPlacement, ids: np.ndarray, roles: np.ndarray) -> "Pairs":
        previous = np.append(ids[:1], ids[:-1])
        codes = previous << 32 | ids
        codes[:1] = -1
        order = np.argsort(codes, kind="stable")
        is_new = np.append(True, np.diff(codes[order]) != 0)[: len(ids)]
        last_seen, bits = np.empty(len(ids), np.int64), np.empty(len(ids), np.uint8)
        last_seen[order] = np.where(is_new, -1, np.roll(order, 1))
        last_seen[:1] = len(ids)
        firsts = order[is_new]
        distinct = np.fromiter(map(placement.token_bit, previous[firsts].tolist(), ids[firsts].tolist()), np.uint8)
        bits[order] = distinct[np.cumsum(is_new) - 1]
        tokens, groups, counts = np.unique(ids, return_inverse=True, return_counts=True)
        recurs = counts[groups] > 1
        as_first = _AS_FIRST[roles] + recurs
        weights = np.maximum(_AS_SECOND[roles] + recurs + np.append(as_first[:1], as_first[:-1]), 1)
        masks = np.fromiter(map(placement.mask, tokens.tolist()), np.uint64)
        return cls(np.append(groups[:1], groups[:-1]), masks, bits, weights, last_seen)

    def __len__(self) -> int:
        return len(self.bits)

    def distinct(self, start: int, stop: int) -> np.ndarray:
        """The first occurrence of each pair within a range. A repeat would repeat its bit."""
        return start + np.flatnonzero(self.last_seen[start:stop] < start)

    def agree(self, payload: int, places: np.ndarray | slice) -> np.ndarray:
        return parity(self.masks[self.contexts[places]] & np.uint64(payload)) == self.bits[places]

    def recent_distinct(self) -> np.ndarray:
        """bool[T]: not a repeat of a nearby pair. It suits a search that does not know the range yet."""
        return self.last_seen < np.maximum(np.arange(len(self)) - _REPEATS_FORGOTTEN_AFTER, 0)

    def votes(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each context's mask and its net weight for bit 0."""
        contexts, groups = np.unique(self.contexts[places], return_inverse=True)
        net = np.bincount(groups, self.weights[places] * (1 - 2.0 * self.bits[places]), len(contexts))
        return self.masks[contexts], net

    def likeliest_range(self, payloads: np.ndarray, strength: float) -> tuple[float, int, int, int]:
        """The likeliest marked range: its log-likelihood ratio, the index of its payload, its start and its stop."""
        odds = strength * np.arange(self.weights.max() + 1)
        gains = math.log(2) - np.logaddexp(0, np.stack([-odds, odds], axis=1))  # [weight, disagrees]
        gains[0] = 0
        weights = self.weights * self.recent_distinct()
        return _likeliest_range(self.masks[self.contexts], self.bits, weights, gains, payloads)


@kernel
def _likeliest_range(
    masks: np.ndarray, bits: np.ndarray, weights: np.ndarray, gains: np.ndarray, payloads: np.ndarray
) -> tuple[float, int, int, int]:
    best = (-np.inf, 0, 0, 0)
    for index in range(len(payloads)):
        level, start = _END_BONUS, 0
        for place in range(len(masks)):
            if level < 0:
                level, start = 0.0, place
            level += gains[weights[place], (popcount(masks[place] & payloads[index]) ^ bits[place]) & np.uint64(1)]
            ending = level + _END_BONUS * (place == len(masks) - 1)
            if ending > best[0]:
                best = (ending, index, start, place + 1)
    return best
