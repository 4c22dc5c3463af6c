"""Marked text without a language model: random words of a corpus, chosen as the processor would favour them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from markllm_brew.core.settings import Settings
from markllm_brew.core.simulation import simulate_tokens


def marked_text(settings: Settings, tokenizer: Any, words: np.ndarray, *, tokens: int, payload: int, seed: int) -> str:
    """Its bits are wrong as often as SmolLM2's at delta 3."""
    rng = np.random.default_rng(seed)
    return str(tokenizer.decode(simulate_tokens(settings, words, tokens=tokens, payload=payload, error=0.08, rng=rng)))


def whole_words(tokenizer: Any, texts: Iterable[str]) -> np.ndarray:
    """The ids of the corpus's words that are one token, so that decoded text tokenizes back to the same ids."""
    words = sorted({word for text in texts for word in re.findall(r" [a-z]+", text)})
    return np.array([ids[0] for ids in tokenizer(words, add_special_tokens=False)["input_ids"] if len(ids) == 1])
