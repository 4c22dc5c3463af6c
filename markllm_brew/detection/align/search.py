"""Proposes places where the text may meet the stream. A missed place only lowers the evidence, so this is heuristic."""

import math
from typing import NamedTuple

import numpy as np

from markllm_brew.detection.align import kernels, priors
from markllm_brew.detection.align.lanes import Lanes
from markllm_brew.detection.compiled import kernel, popcount

SEARCH_STEPS = priors.SEARCH_CHANNEL.steps()

# The stream's first positions are searched with edits; the rest of the reach by blocks that are nearly intact.
_NEAR = 160
_NEAR_STARTS = priors.stream_start(np.arange(_NEAR))
_CHUNK = 4096
_WINDOW = 64  # at most one anchor of each kind in this many tokens
_SEED_ERROR = 0.13
_SEED_DRIFT = 2
_DRIFT_COST = 2.0
_STRONG_ENOUGH = 5.0
_ALWAYS_TRIED = 1


class Anchor(NamedTuple):
    strength: float  # roughly the log evidence of the tokens before it
    token: int
    position: int


def find_anchors(lanes: Lanes, ids: np.ndarray, roles: np.ndarray) -> list[Anchor]:
    """The strongest first."""
    anchors = []
    for start in range(0, len(ids), _CHUNK):
        origin = max(start - _NEAR, 0)
        chunk = slice(origin, start + _CHUNK)
        bits, offsets = lanes.lookup(ids[chunk], 0, -(-priors.REACH // lanes.tables.n) + 1)
        near = _search_near(lanes, bits, offsets, roles[chunk], is_first=start == 0)
        for strength, position in (near, _search_far(lanes, bits, offsets)):
            for first in range(start - origin, len(strength), _WINDOW):
                token = first + int(strength[first : first + _WINDOW].argmax())
                anchors.append(Anchor(float(strength[token]), origin + token, int(position[token])))
    anchors.sort(reverse=True)
    return anchors[:_ALWAYS_TRIED] + [each for each in anchors[_ALWAYS_TRIED:] if each.strength > _STRONG_ENOUGH]


def _search_near(
    lanes: Lanes, bits: np.ndarray, offsets: np.ndarray, roles: np.ndarray, *, is_first: bool
) -> tuple[np.ndarray, np.ndarray]:
    low = np.zeros(len(bits), np.int64)
    observed = kernels.observe(bits, offsets, low, _NEAR)
    starts = np.ones(len(bits))
    starts[0] = _WINDOW if is_first else 1
    never = np.zeros(len(bits))
    found = kernels.forward(observed, low, lanes.signs, lanes.mix, roles, SEARCH_STEPS, starts, _NEAR_STARTS, never, 2)
    strength, position = found[1], found[2]
    strength[: _WINDOW // 2] -= math.log(starts[0])  # what entered at the first token is not evidence yet
    return strength, position


def _search_far(lanes: Lanes, bits: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blocks are compared on their last 32 bits at most, which keeps every word in one machine integer."""
    n = offsets.shape[1]
    used = min(n, 32)
    weights = (np.uint32(1) << np.arange(used, dtype=np.uint32))[::-1]
    pads, codewords = (words[:, -used:].astype(np.uint32) @ weights for words in (offsets, lanes.codewords))
    perfect = used * math.log(2 - 2 * _SEED_ERROR) - math.log(len(codewords))
    per_error = math.log((1 - _SEED_ERROR) / _SEED_ERROR)
    strength, block = _chain_blocks(bits, pads, codewords, n, used, perfect, per_error)
    return strength - math.log(priors.REACH / n * 4), block * n + n - 1


@kernel
def _chain_blocks(
    bits: np.ndarray, pads: np.ndarray, codewords: np.ndarray, n: int, used: int, perfect: float, per_error: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each token, the best run of blocks that follow one another and end with it, and that run's last block."""
    tokens, blocks = bits.shape
    history = n + _SEED_DRIFT + 1
    chains = np.zeros((history, blocks + 1), np.float32)  # column j + 1 is block j
    windows, words = np.zeros(blocks, np.uint32), np.empty(blocks, np.uint32)
    errors, before = np.empty(blocks, np.uint32), np.empty(blocks, np.float32)
    keep = np.uint32((1 << used) - 1)
    strength, last_block = np.full(tokens, -np.inf), np.zeros(tokens, np.int64)
    for token in range(tokens):
        for block in range(blocks):
            windows[block] = np.uint32(windows[block] << 1 | bits[token, block]) & keep
            words[block], errors[block], before[block] = windows[block] ^ pads[block], used, 0
        if token + 1 < used:
            continue
        for codeword in codewords:
            for block in range(blocks):
                errors[block] = min(errors[block], popcount(np.uint32(words[block] ^ codeword)))
        for drift in range(-_SEED_DRIFT, _SEED_DRIFT + 1):
            earlier, cost = chains[(token - n + drift) % history], np.float32(_DRIFT_COST if drift else 0)
            for block in range(blocks):
                before[block] = max(before[block], earlier[block] - cost)
        chain = chains[token % history]
        for block in range(blocks):
            chain[block + 1] = before[block] + np.float32(perfect) - np.float32(per_error) * np.float32(errors[block])
        last_block[token] = chain[1:].argmax()
        strength[token] = chain[last_block[token] + 1]
    return strength, last_block
