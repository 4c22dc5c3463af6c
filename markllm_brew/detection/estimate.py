"""Which payload a marked text carries, and how sure that is."""

import math
from typing import NamedTuple

import numpy as np

from markllm_brew.core.block import BlockPlacement
from markllm_brew.core.codes import message_bits, parity
from markllm_brew.core.payload import Framing
from markllm_brew.detection.list_decoding import every_likelihood, likeliest_words

# A payload is named only at this confidence: at most 1 wrong in 200 even if every text sat on the line.
MIN_CONFIDENCE = 0.995

# Up to this many symbol bits a detector tries every value of a block; wider symbols are decoded first.
MAX_ENUMERATED_BITS = 8

_SIGNS = np.array([-1.0, 1.0])
_LISTED_BITS = 12
_BIT_BEAM = 2048
_SYMBOL_BEAM = 256
_GARBLED_BLOCK = 1e-3
_SPLICE_ODDS = 0.03


class Estimate(NamedTuple):
    payload: int
    log_odds: float  # this payload against all the others together

    @property
    def confidence(self) -> float:
        return 1 / (1 + math.exp(min(-self.log_odds, 700)))

    def log_support(self, bits: int) -> float:
        """This payload against the average other one. A claim's evidence is capped by it, which only lowers it."""
        return self.log_odds + bits * math.log(2)


def symbol_codewords(placement: BlockPlacement) -> np.ndarray | None:
    """The codeword of every symbol a block can carry, uint8[symbols, n], or None where they are too many to try."""
    bits = min(placement.code.k, placement.payload_bits)
    return placement.code.encode_all(np.arange(1 << bits)) if bits <= MAX_ENUMERATED_BITS else None


def log_sum(values: np.ndarray) -> float:
    top = float(values.max(initial=-math.inf))
    return top + math.log(np.exp(values - top).sum()) if top > -math.inf else top


def from_payloads(log_likelihood: np.ndarray, claim: int | None, log_unlisted: float = -math.inf) -> Estimate:
    """From the log-likelihood of every payload, float[2**bits]."""
    payload = int(log_likelihood.argmax()) if claim is None else claim
    others = log_likelihood.copy()
    others[payload] = log_unlisted
    return Estimate(payload, float(log_likelihood[payload]) - log_sum(others))


def from_symbols(framing: Framing, blocks: np.ndarray, posterior: np.ndarray, claim: int | None) -> Estimate:
    """A spread payload, from each block's distribution over symbols, float[len(blocks), 2**k].

    Blocks that belong to no single payload, as in a splice, are one more rival: that is what the check bits refute.
    """
    log_ratio = np.log((1 - _GARBLED_BLOCK) * posterior.shape[1] * posterior + _GARBLED_BLOCK)
    unlisted = _SPLICE_ODDS if claim is None else 1.0
    word = None if claim is None else framing.whiten(claim)
    found = _from_list(framing.masks(blocks), log_ratio, word, _SYMBOL_BEAM, unlisted * 2.0**framing.bits)
    return Estimate(framing.unwhiten(found.payload), found.log_odds)


def from_parities(masks: np.ndarray, log_odds: np.ndarray, bits: int, claim: int | None) -> Estimate:
    """From the log-odds that each parity of `masks[g] & payload` is 0.

    Where the payloads are too many to list, a wrong one's likelihood ratio has mean 1 over random masks, so 2**bits
    stands for them all.
    """
    if bits <= _LISTED_BITS:
        return from_payloads(every_likelihood(masks, log_odds, bits), claim)
    log_ratio = math.log(2) - np.logaddexp(0, log_odds[:, None] * _SIGNS)
    return _from_list(masks[:, None], log_ratio, claim, _BIT_BEAM, 2.0**bits)


def from_stream_bits(
    placement: BlockPlacement, positions: np.ndarray, log_odds: np.ndarray, claim: int | None
) -> Estimate:
    """From the log-odds that the codeword bit at each stream position is 0. It serves codes of any width."""
    code, framing = placement.code, placement.framing
    blocks, phases = np.divmod(positions, code.n)
    used = message_bits(code.columns()[phases], code.k).astype(np.uint64)
    masks, groups = np.unique(np.bitwise_xor.reduce(framing.masks(blocks) * used, axis=1), return_inverse=True)
    word = None if claim is None else framing.whiten(claim)
    found = from_parities(masks, np.bincount(groups, log_odds), framing.bits, word)
    return Estimate(framing.unwhiten(found.payload), found.log_odds)


def vote(framing: Framing, blocks: np.ndarray, symbols: np.ndarray, errors: np.ndarray) -> int:
    """The payload that the decoded blocks elect; a tie goes to the blocks with fewer errors."""
    weights = [1 + 1 / (len(blocks) * (count + 2)) for count in errors.tolist()]
    if not framing.is_spread:
        votes = {0: 0.0}
        for symbol, weight in zip(symbols.tolist(), weights, strict=True):
            if not symbol >> framing.bits:
                votes[symbol] = votes.get(symbol, 0.0) + weight
        return max(votes, key=votes.__getitem__)
    log_odds = (1 - 2.0 * message_bits(symbols, framing.k)) * np.array(weights)[:, None]
    return framing.unwhiten(from_parities(framing.masks(blocks).ravel(), log_odds.ravel(), framing.bits, None).payload)


def _from_list(masks: np.ndarray, log_ratio: np.ndarray, claim: int | None, beam: int, unlisted: float) -> Estimate:
    words, scores = likeliest_words(masks, log_ratio, beam=beam)
    if claim is None:
        word, score = int(words[scores.argmax()]), float(scores.max())
    else:
        symbols = parity(masks & np.uint64(claim)) @ (1 << np.arange(masks.shape[1]))
        word, score = claim, float(log_ratio[np.arange(len(masks)), symbols].sum())
    others = np.append(scores[words != np.uint64(word)], math.log(unlisted))
    return Estimate(word, score - log_sum(others))
