"""The keyed stream of block placement, as tables that detectors can look tokens up in."""

from functools import lru_cache

import numpy as np

from markllm_brew.core.block import BlockPlacement

_BLOCKS_PER_TABLE = 48
_CACHED_POSITIONS = 32_768
_TOKENS_PER_CHUNK = 4096


class StreamTables:
    def __init__(self, placement: BlockPlacement, vocab_size: int) -> None:
        self.placement = placement
        self.n = placement.code.n
        self._vocab_size = vocab_size
        self._table = lru_cache(maxsize=2 + _CACHED_POSITIONS // (self.n * _BLOCKS_PER_TABLE))(self._build_table)

    def _build_table(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Packed partitions [vocabulary / 8, blocks], so that one token's bits lie together, and offsets."""
        blocks = np.arange(index * _BLOCKS_PER_TABLE, (index + 1) * _BLOCKS_PER_TABLE)
        packed = b"".join([self.placement.packed_partition(block, self._vocab_size) for block in blocks.tolist()])
        partitions = np.frombuffer(packed, np.uint8).reshape(_BLOCKS_PER_TABLE, -1).T.copy()
        return partitions, self.placement.offsets(blocks)

    def lookup(self, ids: np.ndarray, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """For blocks `first` to `stop`: each token's bits, uint8[T, blocks], and the offsets, uint8[blocks, n]."""
        skipped = first % _BLOCKS_PER_TABLE
        wanted = slice(skipped, skipped + stop - first)
        tables = [self._table(index) for index in range(first // _BLOCKS_PER_TABLE, -(-stop // _BLOCKS_PER_TABLE))]
        rows = ids >> 3
        packed = np.concatenate([partitions.take(rows, axis=0) for partitions, _ in tables], axis=1)[:, wanted]
        offsets = np.concatenate([offsets for _, offsets in tables])[wanted]
        return packed >> (ids & 7).astype(np.uint8)[:, None] & 1, offsets

    def codeword_bits(self, ids: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The bit of E(symbol) that each token would give at its stream position. The positions rise steadily."""
        observed = np.empty(len(ids), np.uint8)
        for start in range(0, len(ids), _TOKENS_PER_CHUNK):
            chunk = slice(start, start + _TOKENS_PER_CHUNK)
            blocks, phases = np.divmod(positions[chunk], self.n)
            first = int(blocks.min())
            bits, offsets = self.lookup(ids[chunk], first, int(blocks.max()) + 1)
            observed[chunk] = bits[np.arange(len(bits)), blocks - first] ^ offsets[blocks - first, phases]
        return observed

    def nominal_flags(self, ids: np.ndarray, payload: int) -> np.ndarray:
        expected = self.placement.codewords(payload, np.arange(-(-len(ids) // self.n))).ravel()[: len(ids)]
        return (self.codeword_bits(ids, np.arange(len(ids))) == expected).astype(np.int8)
