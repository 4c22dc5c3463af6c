"""Finds the passages of a text, and reports the strongest with the ones that continue it."""

import math
from dataclasses import replace

import numpy as np

from markllm_brew.core.settings import Settings
from markllm_brew.detection.align.candidates import candidate_payloads
from markllm_brew.detection.align.corridor import Corridor
from markllm_brew.detection.align.lanes import Lanes
from markllm_brew.detection.align.passage import Passage, pooled_estimate, weigh
from markllm_brew.detection.align.search import find_anchors
from markllm_brew.detection.estimate import MIN_CONFIDENCE
from markllm_brew.detection.result import Evidence, blocks_of
from markllm_brew.detection.stream import StreamTables

# Passages this close, as around a deleted or inserted sentence, are reported as one.
_NEIGHBOUR_GAP = 64

# Between these two amounts of log evidence, a second look at the alignment may change the verdict.
_HOPELESS = -1.0
_BEYOND_DOUBT = 25.0


class AlignDetector:
    """The evidence is that of one corridor, so a part of the full sum over paths that docs/guarantee.md bounds."""

    def __init__(self, settings: Settings, tables: StreamTables) -> None:
        self._settings = settings
        self._tables = tables
        self._every_symbol = Lanes.of_every_symbol(tables)

    def nominal_flags(self, ids: np.ndarray, payload: int) -> np.ndarray:
        return self._tables.nominal_flags(ids, payload)

    def detect(self, ids: np.ndarray, roles: np.ndarray, claim: int | None = None, share: float = 1.0) -> Evidence:
        enough = -math.log(self._settings.max_fpr * share)
        passages = [each for lanes in self._lanes(ids, claim) for each in self._search(lanes, ids, roles, claim)]
        best = max(passages, key=lambda each: each.log_evidence, default=None)
        log_evidence = best.log_evidence + math.log(share) if best else -math.inf
        evidence = Evidence.from_log_evidence(log_evidence, max_fpr=self._settings.max_fpr, tokens=len(ids))
        if best and evidence.is_watermarked:
            self._describe(
                evidence, self._join(best, [each for each in passages if each.log_evidence >= enough], claim)
            )
        return evidence

    def _lanes(self, ids: np.ndarray, claim: int | None) -> list[Lanes]:
        if self._every_symbol:
            return [self._every_symbol]
        payloads = candidate_payloads(self._tables, ids) if claim is None else [claim]
        return [Lanes.of_payload(self._tables, payload) for payload in payloads]

    def _search(self, lanes: Lanes, ids: np.ndarray, roles: np.ndarray, claim: int | None) -> list[Passage]:
        """No anchor inside an earlier corridor is followed again, which keeps the time linear."""
        passages = []
        explored = np.zeros(len(ids), bool)
        for anchor in find_anchors(lanes, ids, roles):
            if explored[anchor.token]:
                continue
            corridor = Corridor.around(anchor, lanes, ids, roles)
            passage = weigh(corridor, lanes, claim)
            if _HOPELESS < passage.log_evidence < _BEYOND_DOUBT:
                passage = weigh(corridor.widened(lanes, ids, roles), lanes, claim)
            explored[corridor.start : corridor.stop] = True
            passages.append(passage)
        return passages

    def _join(self, best: Passage, significant: list[Passage], claim: int | None) -> list[Passage]:
        """`best` first, then its neighbours where they carry the same payload."""
        if best.symbols:
            group = _neighbours(best, significant)
            if len(group) > 1 and (pooled := pooled_estimate(group, claim)).confidence >= MIN_CONFIDENCE:
                return [replace(each, estimate=pooled) for each in group]
        return _neighbours(best, [each for each in significant if each.estimate.payload == best.estimate.payload])

    def _describe(self, evidence: Evidence, passages: list[Passage]) -> None:
        code = self._tables.placement.code
        evidence.payload, evidence.confidence = passages[0].estimate.payload, passages[0].estimate.confidence
        evidence.span = min(each.span[0] for each in passages), max(each.span[1] for each in passages)
        for passage in sorted(passages, key=lambda each: each.span):
            tokens, positions, agrees = passage.alignment
            evidence.flags[tokens] = agrees
            evidence.blocks += blocks_of(code, tokens, positions // code.n, agrees)


def _neighbours(best: Passage, passages: list[Passage]) -> list[Passage]:
    """`best`, then the passages that a chain of small gaps links to it."""
    chains: list[list[Passage]] = []
    reach = -math.inf
    for passage in sorted([best, *(each for each in passages if each is not best)], key=lambda each: each.span):
        if passage.span[0] > reach + _NEIGHBOUR_GAP:
            chains.append([])
        chains[-1].append(passage)
        reach = max(reach, passage.span[1])
    chain = next(chain for chain in chains if any(each is best for each in chain))
    return [best, *(each for each in chain if each is not best)]
