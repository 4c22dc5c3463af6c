"""Payload values, and how one is spread over blocks."""

import numbers
import re

import numpy as np

from markllm_brew.core.codes import parity
from markllm_brew.core.keys import Keystream
from markllm_brew.errors import PayloadError

Payload = int | bytes | str
MAX_PAYLOAD_BITS = 64

# The outer code's feedback taps. Any dense odd constant would do; this is 2**64 over the golden ratio.
OUTER_TAPS = 0x9E3779B97F4A7C15


def parse_payload(value: object, bits: int) -> int:
    """An int, big-endian bytes or a hex string, as an int that fits `bits`."""
    if isinstance(value, bytes | bytearray):
        number = int.from_bytes(value, "big")
    elif isinstance(value, str):
        if value.isdecimal():
            raise PayloadError(f"payload {value!r} could be decimal or hex; pass an int, or write '0x{value}' for hex")
        if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]+", value):
            raise PayloadError(f"payload {value[:40]!r} is not hex; pass an int, bytes or a string such as '0x2a'")
        number = int(value, 16)
    elif isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
    else:
        raise PayloadError(f"payload must be an int, bytes or a hex string, not {type(value).__name__}")
    if not 0 <= number < 1 << bits:
        shown = number if number.bit_length() <= 128 else f"of {number.bit_length()} bits"
        raise PayloadError(
            f"payload {shown} is out of range: payload_bits={bits} holds 0 to {(1 << bits) - 1}; "
            f"choose another payload or raise payload_bits (at most {MAX_PAYLOAD_BITS})"
        )
    return number


class Framing:
    """Turns a payload into one k-bit symbol per block.

    A payload of at most k bits is its own symbol in every block. A longer one is whitened, so that neighbouring ids
    share no more blocks than unrelated ones, and then extended without end by a cyclic outer code: any `bits`
    consecutive symbol bits determine it, and every further bit checks it.
    """

    def __init__(self, keys: Keystream, *, bits: int, k: int, taps: int = OUTER_TAPS) -> None:
        self.bits = bits
        self.k = k
        self.is_spread = bits > k
        self._size = 1 << bits
        self._modulus = self._size | taps % self._size
        self._multipliers = [keys.integer(b"whiten", index, bits) | 1 for index in range(2)]
        self._masks = np.ones(1, np.uint64)

    def whiten(self, payload: int) -> int:
        """The word that the outer code encodes: a keyed permutation of the payloads."""
        if self.is_spread:
            for multiplier in self._multipliers:
                payload = self._fold(payload * multiplier % self._size)
        return payload

    def unwhiten(self, word: int) -> int:
        if self.is_spread:
            for multiplier in reversed(self._multipliers):
                word = self._fold(word) * pow(multiplier, -1, self._size) % self._size
        return word

    def _fold(self, word: int) -> int:
        """Carries the high half down to the low one. It is its own inverse."""
        return word ^ word >> (self.bits + 1) // 2

    def masks(self, blocks: np.ndarray) -> np.ndarray:
        """uint64[len(blocks), k]: bit i of a block's symbol is the parity of its mask i and the whitened payload."""
        if not self.is_spread:
            single = np.array([(1 << bit) % self._size for bit in range(self.k)], np.uint64)
            return np.tile(single, (len(blocks), 1))
        needed = (int(blocks.max(initial=0)) + 1) * self.k
        masks = self._masks
        if len(masks) < needed:
            powers = masks.tolist()
            while len(powers) < 2 * needed:
                doubled = powers[-1] << 1
                powers.append(doubled ^ self._modulus if doubled & self._size else doubled)
            masks = self._masks = np.array(powers, np.uint64)
        return masks[blocks[:, None] * self.k + np.arange(self.k)]

    def symbols(self, payload: int, blocks: np.ndarray) -> np.ndarray:
        """The symbol of each block, uint64[len(blocks)]."""
        if not self.is_spread:
            return np.full(len(blocks), payload, np.uint64)
        bits = parity(self.masks(blocks) & np.uint64(self.whiten(payload))).astype(np.uint64)
        return (bits << np.arange(self.k, dtype=np.uint64)).sum(axis=1, dtype=np.uint64)
