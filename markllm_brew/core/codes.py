"""Binary linear codes behind one interface, and the exact decoder for small ones."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from markllm_brew.errors import ConfigError

MAX_TABLE_BITS = 16
MAX_LENGTH = 1023
_CELLS_PER_CHUNK = 1 << 22


class Decoded(NamedTuple):
    message: int
    errors: int


class Code(ABC):
    """An (n, k) code that corrects t errors. Row i of `generator`, uint8[k, n], encodes the message 2**i."""

    t: int

    def __init__(self, generator: np.ndarray) -> None:
        self.generator = generator
        self.k: int = generator.shape[0]
        self.n: int = generator.shape[1]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, k={self.k}, t={self.t})"

    def encode(self, message: int) -> np.ndarray:
        """The codeword, uint8[n]."""
        if not 0 <= message < 1 << self.k:
            raise ValueError(f"message {message} does not fit the code's {self.k} bits")
        return self.encode_all(np.array([message], np.uint64))[0]

    def encode_all(self, messages: np.ndarray) -> np.ndarray:
        """Messages [M] to codewords, uint8[M, n]."""
        return (message_bits(messages, self.k) @ self.generator) & 1

    def decode(self, word: np.ndarray) -> Decoded | None:
        """Safe decoding: the message within t errors of `word`, or None when there is none."""
        word = np.asarray(word, np.uint8)
        if word.shape != (self.n,):
            raise ValueError(f"a word of this code has {self.n} bits, not {word.size}")
        messages, errors = self.decode_all(word[None])
        return Decoded(int(messages[0]), int(errors[0])) if errors[0] >= 0 else None

    @abstractmethod
    def decode_all(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Words [M, n] to messages uint64[M] and error counts int64[M], which are -1 beyond the radius."""

    def columns(self) -> np.ndarray:
        """uint64[n]: codeword bit i is the parity of `columns()[i] & message`."""
        weights = np.uint64(1) << np.arange(self.k, dtype=np.uint64)
        return (self.generator.astype(np.uint64) * weights[:, None]).sum(axis=0, dtype=np.uint64)


class TableCode(Code):
    """Decodes by comparing with every codeword, so it reaches the full radius of any small code."""

    def __init__(self, generator: np.ndarray) -> None:
        super().__init__(generator)
        codewords = self.encode_all(np.arange(1 << self.k))
        distance = int(codewords[1:].sum(axis=1).min())
        if distance == 0:
            raise ConfigError("code: the generator's rows are linearly dependent; remove the redundant row")
        self.t = (distance - 1) // 2
        self._signs = to_signs(codewords.T)

    def decode_all(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        messages = np.empty(len(words), np.uint64)
        errors = np.empty(len(words), np.int64)
        step = max(1, _CELLS_PER_CHUNK >> self.k)
        for first in range(0, len(words), step):
            chunk = slice(first, first + step)
            correlation = to_signs(words[chunk]) @ self._signs
            messages[chunk] = correlation.argmax(axis=1)
            errors[chunk] = (self.n - correlation.max(axis=1)) // 2
        errors[errors > self.t] = -1
        return messages, errors


def message_bits(messages: np.ndarray, width: int) -> np.ndarray:
    """Messages [M] to uint8[M, width], least significant bit first."""
    return (messages.astype(np.uint64)[:, None] >> np.arange(width, dtype=np.uint64) & np.uint64(1)).astype(np.uint8)


def to_signs(bits: np.ndarray) -> np.ndarray:
    """Bit 0 becomes +1 and bit 1 becomes -1, so a product of two signs is +1 where the bits agree."""
    return np.ascontiguousarray(1 - 2 * bits.astype(np.float32))


def parity(values: np.ndarray) -> np.ndarray:
    """The parity of each uint64, as uint8."""
    for shift in (32, 16, 8, 4, 2, 1):
        values = values ^ (values >> np.uint64(shift))
    return (values & np.uint64(1)).astype(np.uint8)


def linear_code(rows: object) -> TableCode:
    """The code whose generator rows are given as lists of 0 and 1, or as strings such as "1011"."""
    if not isinstance(rows, list | tuple) or not rows or not all(isinstance(row, list | tuple | str) for row in rows):
        raise ConfigError('code: "generator" must be a list of rows, such as ["1011", "0101"]')
    if any(str(bit) not in ("0", "1") for row in rows for bit in row) or len({len(row) for row in rows}) != 1:
        raise ConfigError('code: the rows of "generator" must have one length and hold only 0 and 1')
    if len(rows) > MAX_TABLE_BITS or not 4 <= len(rows[0]) <= MAX_LENGTH:
        raise ConfigError(f'code: "generator" takes at most {MAX_TABLE_BITS} rows of 4 to {MAX_LENGTH} bits')
    return TableCode(np.array([[int(bit) for bit in row] for row in rows], np.uint8))
