"""Format 1 written from docs/format.md alone, with none of the package's code."""

import hashlib

GENERATOR_POLYNOMIALS = {(15, 5): 0x537, (31, 6): 0x32DEA27, (63, 7): 0x153225B1D0D73DF, (59, 32): 0x86E8113}


def stream(key, label, index, size, page=0):
    root = hashlib.sha3_256(f"BREW/1/{key}".encode()).digest()
    suffix = label.encode() + b"\0" + index.to_bytes(8, "little") + page.to_bytes(4, "little")
    return int.from_bytes(hashlib.shake_256(root + suffix).digest(512), "little") % 2**size


def token_bit(key, label, index, token):
    return stream(key, label, index, 4096, token // 4096) >> token % 4096 & 1


def encode(message, n, k):
    remainder = message << n - k
    for degree in range(n - 1, n - k - 1, -1):
        if remainder >> degree & 1:
            remainder ^= GENERATOR_POLYNOMIALS[n, k] << degree - (n - k)
    return [(message << n - k | remainder) >> n - 1 - place & 1 for place in range(n)]


def symbol(key, payload, bits, k, block):
    if bits <= k:
        return payload
    for index in (0, 1):
        payload = payload * (stream(key, "whiten", index, bits) | 1) % 2**bits
        payload ^= payload >> (bits + 1) // 2
    mask, outer = 1, []
    for _ in range((block + 1) * k):
        outer.append((mask & payload).bit_count() % 2)
        mask = (mask << 1 ^ (0x9E3779B97F4A7C15 if mask >> bits - 1 else 0)) % 2**bits
    return sum(bit << place for place, bit in enumerate(outer[-k:]))


def queue_message(key, n, k, block):
    draw = stream(key, "queue", block, 128)
    first = 1 + (draw // 2) % (2**k - 1)
    second = first ^ max(range(2**k), key=lambda message: sum(encode(message, n, k)))
    return second if draw % 2 and second else first


def agrees(config, payload, ids):
    """Whether each token carries the bit it should. With context placement the first token is only context."""
    key, bits, n, k = config["hash_key"], config["payload_bits"], config["code"]["n"], config["code"]["k"]
    flags = []
    for place, token in enumerate(ids):
        if config["placement"] == "block":
            block, bit = divmod(place, n)
            if bits:
                message = symbol(key, payload, bits, k, block) ^ stream(key, "mask", block, k)
            else:
                message = queue_message(key, n, k, block)
            pad = stream(key, "pad", block, n) >> bit & 1 if config["scramble"] else 0
            flags.append(token_bit(key, "partition", block, token) == encode(message, n, k)[bit] ^ pad)
        elif place:
            draw = stream(key, "context-bit", ids[place - 1], 64)
            wanted = encode(payload, n, k)[draw % n] if bits <= k else (draw & payload).bit_count() % 2
            flags.append(token_bit(key, "context-partition", ids[place - 1], token) == wanted)
    return flags
