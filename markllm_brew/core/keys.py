"""Every keyed bit of format 1, drawn from SHA-3. docs/format.md is the specification."""

import hashlib

import numpy as np

# A partition is hashed in pages, so that a detector can read one token's bit without hashing the whole vocabulary.
PAGE_TOKENS = 4096


class Keystream:
    """Independent pseudorandom streams, one for each (label, index, page)."""

    def __init__(self, key: int | str) -> None:
        self._root = hashlib.sha3_256(b"BREW/1/" + str(key).encode()).digest()

    def read(self, label: bytes, index: int, size: int, page: int = 0) -> bytes:
        message = self._root + label + b"\0" + index.to_bytes(8, "little") + page.to_bytes(4, "little")
        return hashlib.shake_256(message).digest(size)

    def integer(self, label: bytes, index: int, width: int) -> int:
        """The stream's first `width` bits, the first being the least significant."""
        return int.from_bytes(self.read(label, index, (width + 7) // 8), "little") & ((1 << width) - 1)

    def bits(self, label: bytes, index: int, count: int) -> np.ndarray:
        """The stream's first bits, uint8[count]."""
        return _unpack(self.read(label, index, (count + 7) // 8), count)

    def packed_partition(self, label: bytes, index: int, vocab_size: int) -> bytes:
        """Token v's bit is bit `v % 8` of byte `v // 8`. Whole pages, so it may run past `vocab_size`."""
        pages = range(-(-vocab_size // PAGE_TOKENS))
        return b"".join([self.read(label, index, PAGE_TOKENS // 8, page) for page in pages])

    def partition(self, label: bytes, index: int, vocab_size: int) -> np.ndarray:
        """The bit of every token id, uint8[vocab_size]."""
        return _unpack(self.packed_partition(label, index, vocab_size), vocab_size)

    def token_bit(self, label: bytes, index: int, token: int) -> int:
        """One entry of `partition`."""
        page, place = divmod(token, PAGE_TOKENS)
        return self.read(label, index, place // 8 + 1, page)[-1] >> (place % 8) & 1

    def token_bits(self, label: bytes, indices: np.ndarray, tokens: np.ndarray) -> np.ndarray:
        """`token_bit` for many pairs, uint8[len(tokens)], with everything but the hash done on arrays."""
        prefix = self._root + label + b"\0"
        messages = np.empty(len(tokens), [("prefix", f"V{len(prefix)}"), ("index", "<u8"), ("page", "<u4")])
        messages["prefix"], messages["index"], messages["page"] = prefix, indices, tokens // PAGE_TOKENS
        shake, sizes = hashlib.shake_256, (tokens % PAGE_TOKENS // 8 + 1).tolist()
        rows = zip(messages.view(f"V{messages.itemsize}").tolist(), sizes, strict=True)
        last_bytes = np.frombuffer(bytes([shake(message).digest(size)[-1] for message, size in rows]), np.uint8)
        return last_bytes >> (tokens % 8).astype(np.uint8) & 1


def _unpack(data: bytes, count: int) -> np.ndarray:
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count, bitorder="little")
