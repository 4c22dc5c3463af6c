"""What a detector finds, in tokens, and what the caller gets, in characters."""

import math
import sys
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypedDict

import numpy as np

from markllm_brew.core.codes import Code

AGREES, DISAGREES, NOT_SCORED = 1, 0, -1
_LOWEST_SCORE = -30.0


class Block(NamedTuple):
    number: int
    start: int
    stop: int
    bit_errors: int
    matched: bool


def blocks_of(code: Code, tokens: np.ndarray, numbers: np.ndarray, agrees: np.ndarray) -> list[Block]:
    """From the scored tokens, the rising number of each one's block, and whether each agrees."""
    if not len(tokens):
        return []
    cuts = np.concatenate([[0], np.flatnonzero(numbers[1:] != numbers[:-1]) + 1, [len(tokens)]])
    firsts, stops = cuts[:-1], cuts[1:]
    errors = np.add.reduceat(~agrees, firsts, dtype=np.int64)
    matched = 2 * errors + code.n - (stops - firsts) <= 2 * code.t  # two missing bits cost as much as a wrong one
    columns = numbers[firsts], tokens[firsts], tokens[stops - 1] + 1, errors, matched
    return [Block(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


@dataclass
class Evidence:
    score: float
    p_value: float
    is_watermarked: bool
    flags: np.ndarray  # int8[T]
    payload: int | None = None  # the best one, however unsure
    confidence: float = 0.0
    span: tuple[int, int] | None = None
    blocks: list[Block] = field(default_factory=list)

    @classmethod
    def from_log_evidence(cls, log_evidence: float, *, max_fpr: float, tokens: int) -> "Evidence":
        """`log_evidence` is the natural log of one over the false-positive bound."""
        p_value = bounded_probability(-log_evidence)
        score = max(float(log_evidence) / math.log(10), _LOWEST_SCORE)
        return cls(score, p_value, p_value <= max_fpr, np.full(tokens, NOT_SCORED, np.int8))


class TokenDetector(Protocol):
    def detect(self, ids: np.ndarray, roles: np.ndarray, claim: int | None = None, share: float = 1.0) -> Evidence:
        """`share` is the part of the false-positive budget that this reading of the text may spend."""

    def nominal_flags(self, ids: np.ndarray, payload: int) -> np.ndarray:
        """Each token's agreement, were the text an unedited generation with this payload."""


class BlockResult(TypedDict):
    index: int
    span: list[int]
    bit_errors: int
    matched: bool


class Result(TypedDict):
    """A plain dict; docs/markllm.md describes the keys."""

    is_watermarked: bool
    score: float
    p_value: float
    payload: int | None
    payload_confidence: float
    span: list[int] | None
    num_tokens: int
    matched_blocks: int
    total_blocks: int
    blocks: list[BlockResult]


def bounded_probability(log_probability: float) -> float:
    """An upper bound must not underflow to zero."""
    return max(math.exp(min(log_probability, 0.0)), sys.float_info.min)
