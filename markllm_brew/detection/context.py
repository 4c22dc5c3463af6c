"""The detector for context placement. Distinct pairs have independent fair bits, which gives an exact tail."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markllm_brew.core.context import ContextPlacement
from markllm_brew.core.settings import Settings
from markllm_brew.detection.estimate import MAX_ENUMERATED_BITS, Estimate, from_parities, log_sum
from markllm_brew.detection.pairs import MaskTable, Pairs
from markllm_brew.detection.result import AGREES, NOT_SCORED, Evidence, blocks_of
from markllm_brew.detection.tails import log_weighted_tail

# The false-positive budget is split among three tests: some payload on the whole text, some payload on a part of it,
# and pairs with one context agreeing among themselves, which needs no payload.
_WHOLE, _PART, _PRESENCE = 0.75, 0.125, 0.125
_GRID = 16  # a part begins and ends at multiples of this

# The log-odds that one unit of a pair's weight is worth, for clean, edited and heavily edited text.
_STRENGTHS = np.array([0.5, 0.33, 0.2])
_WINDOW_TOKENS_PER_BIT = 6
_SMALLEST_WINDOW = 128
_WINDOWS_VERIFIED = 2
_LOG_2 = math.log(2)


class _Test(NamedTuple):
    log_evidence: float
    payload: int
    start: int
    stop: int


class ContextDetector:
    def __init__(self, settings: Settings, placement: ContextPlacement, vocab_size: int) -> None:
        self._settings = settings
        self._table = MaskTable(placement, vocab_size)
        self._bits = settings.payload_bits

    def nominal_flags(self, ids: np.ndarray, payload: int) -> np.ndarray:
        return _flags(Pairs.of(self._table, ids, np.zeros(len(ids), np.uint8)), payload, 0, len(ids))

    def detect(self, ids: np.ndarray, roles: np.ndarray, claim: int | None = None, share: float = 1.0) -> Evidence:
        max_fpr = self._settings.max_fpr
        if len(ids) < 2:
            return Evidence.from_log_evidence(-math.inf, max_fpr=max_fpr, tokens=len(ids))
        pairs = Pairs.of(self._table, ids, roles)
        enough = -math.log(max_fpr * share)
        if claim is None:
            best = self._search(pairs, enough)
            log_evidence = best.log_evidence - self._bits * _LOG_2
            if log_evidence < enough:
                log_evidence = max(log_evidence, _log_presence(pairs))
        else:
            best = _test(pairs, claim)
            log_evidence = best.log_evidence
        found = None
        if claim is not None or log_evidence >= enough:
            found = self._estimate(pairs, best.start, best.stop, claim, like=best.payload)
        if found and claim is not None:
            log_evidence = min(log_evidence, found.log_support(self._bits))
        evidence = Evidence.from_log_evidence(log_evidence + math.log(share), max_fpr=max_fpr, tokens=len(ids))
        if found and evidence.is_watermarked:
            is_located = claim is not None or best.log_evidence - self._bits * _LOG_2 >= enough
            self._describe(evidence, pairs, found, is_located)
        return evidence

    def _search(self, pairs: Pairs, enough: float) -> _Test:
        """Tries every payload if they are few. Else decodes the whole text and, unless that settles it, its windows."""
        if self._bits <= MAX_ENUMERATED_BITS:
            return _test(pairs, pairs.likeliest_range(np.arange(1 << self._bits, dtype=np.uint64), _STRENGTHS[2])[1])
        best = _test(pairs, self._decode(pairs, 0, len(pairs), _STRENGTHS[1]).payload)
        if best.log_evidence - self._bits * _LOG_2 >= enough and best.stop - best.start == len(pairs):
            return best
        proposals = [self._decode(pairs, *window, _STRENGTHS[1]) for window in self._windows(len(pairs))]
        proposals.sort(key=lambda each: -each.log_odds)
        payloads = dict.fromkeys(each.payload for each in proposals[:_WINDOWS_VERIFIED] if each.log_odds > 0)
        return max([best, *(_test(pairs, payload) for payload in payloads if payload != best.payload)])

    def _windows(self, length: int) -> Iterator[tuple[int, int]]:
        smallest = max(_SMALLEST_WINDOW, _WINDOW_TOKENS_PER_BIT * self._bits)
        for size in (smallest, 2 * smallest):
            if length > 1.25 * size:
                count = math.ceil(3 * (length - size) / size)
                yield from ((start, start + size) for start in np.linspace(0, length - size, count + 1, dtype=int))

    def _decode(self, pairs: Pairs, start: int, stop: int, strength: float, claim: int | None = None) -> Estimate:
        masks, net = pairs.votes(pairs.distinct(start, stop))
        return from_parities(masks, strength * net, self._bits, claim)

    def _estimate(self, pairs: Pairs, start: int, stop: int, claim: int | None, *, like: int) -> Estimate:
        """Decodes again, trusting each pair as far as the agreement with payload `like` warrants."""
        places = pairs.distinct(start, stop)
        signed = pairs.weights[places] * (2.0 * pairs.agree(like, places) - 1)
        fit = -np.logaddexp(0, -_STRENGTHS[:, None] * signed).sum(axis=1)
        return self._decode(pairs, start, stop, float(_STRENGTHS[fit.argmax()]), claim)

    def _describe(self, evidence: Evidence, pairs: Pairs, found: Estimate, is_located: bool) -> None:
        """Without a payload to locate it by, a long text gets no span: most of it may be a person's."""
        evidence.payload, evidence.confidence = found.payload, found.confidence
        if not is_located:
            evidence.span = (0, len(pairs)) if len(pairs) <= _WINDOW_TOKENS_PER_BIT * self._bits else None
            return
        start, stop = _marked_range(pairs, found.payload, _STRENGTHS)
        evidence.span = (max(start - 1, 0), stop)  # the first pair's context is marked text too
        evidence.flags = _flags(pairs, found.payload, start, stop)
        code, scored = self._table.placement.code, np.flatnonzero(evidence.flags != NOT_SCORED)
        evidence.blocks = blocks_of(code, scored, np.arange(len(scored)) // code.n, evidence.flags[scored] == AGREES)


def _flags(pairs: Pairs, payload: int, start: int, stop: int) -> np.ndarray:
    flags, places = np.full(len(pairs), NOT_SCORED, np.int8), pairs.distinct(start, stop)
    flags[places] = pairs.agree(payload, places)
    return flags


def _marked_range(pairs: Pairs, payload: int, strengths: np.ndarray) -> tuple[int, int]:
    return max(pairs.likeliest_range(np.array([payload], np.uint64), strength) for strength in strengths)[2:]


def _test(pairs: Pairs, payload: int) -> _Test:
    """The better of the whole text and its likeliest part, each paying its share of the budget."""
    length, cells = len(pairs), -(-len(pairs) // _GRID)
    start, stop = _marked_range(pairs, payload, _STRENGTHS[2:])
    start, stop = round(start / _GRID) * _GRID, length if stop == length else min(round(stop / _GRID) * _GRID, length)
    part_share = _PART * (0.5 if start == 0 else 0.5 / cells) * (0.5 if stop == length else 0.5 / cells)
    shares = {(start, stop): part_share} if start < stop else {}
    tests = []
    for (first, last), share in {**shares, (0, length): _WHOLE}.items():
        places = pairs.distinct(first, last)
        agrees, weights = pairs.agree(payload, places), pairs.weights[places]
        # The plain binomial count suits unedited text and the weighted one rewritten text, so each gets half.
        log_tail = min(log_weighted_tail(np.ones_like(weights), agrees), log_weighted_tail(weights, agrees))
        tests.append(_Test(math.log(share / 2) - log_tail, payload, first, last))
    return max(tests)


def _log_presence(pairs: Pairs) -> float:
    """The likelihood ratio with every context's bit unknown. Its mean over keys is 1, like a path's."""
    places = pairs.distinct(0, len(pairs))
    _, net = pairs.votes(places)
    counts = np.bincount(pairs.weights[places])
    halves = _STRENGTHS[:, None] / 2
    ratios = _log_cosh(halves * net).sum(axis=1) - _log_cosh(halves * np.arange(len(counts))) @ counts
    return log_sum(ratios) + math.log(_PRESENCE / len(_STRENGTHS))


def _log_cosh(values: np.ndarray) -> np.ndarray:
    return np.logaddexp(values, -values) - _LOG_2
