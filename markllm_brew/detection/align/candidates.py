"""Payloads worth verifying when the code has too many codewords to try side by side."""

import numpy as np

from markllm_brew.detection.estimate import vote
from markllm_brew.detection.stream import StreamTables

_MOST_CANDIDATES = 4
_SPARE_BLOCKS = 4
_CHUNK = 4096


def candidate_payloads(tables: StreamTables, ids: np.ndarray) -> list[int]:
    """Decodes the stream's first blocks at every place in the text; those that line up vote together."""
    placement, n = tables.placement, tables.n
    blocks = -(-placement.payload_bits // placement.code.k) + _SPARE_BLOCKS
    decoded = []  # rows of (place, block, symbol, errors)
    for start in range(0, len(ids) - n + 1, _CHUNK):
        bits, offsets = tables.lookup(ids[start : start + _CHUNK + n - 1], 0, blocks)
        for block in range(blocks):
            words = np.lib.stride_tricks.sliding_window_view(bits[:, block], n) ^ offsets[block]
            symbols, errors = placement.code.decode_all(words)
            places = np.flatnonzero(errors >= 0)
            decoded.append((start + places - block * n, np.full(len(places), block), symbols[places], errors[places]))
    if not decoded:
        return []
    origins, numbers, symbols, errors = map(np.concatenate, zip(*decoded, strict=True))
    distinct, groups = np.unique(origins, return_inverse=True)
    support = np.bincount(groups, placement.code.t + 1 - errors)
    payloads = []
    for origin in distinct[np.argsort(-support)[:_MOST_CANDIDATES]]:
        near = abs(origins - origin) <= (n // 4 if placement.framing.is_spread else 0)
        payloads.append(vote(placement.framing, numbers[near], symbols[near], errors[near]))
    return list(dict.fromkeys(payloads))
