"""The edits that the experiments use, by the name they have in the tables."""

import re
from collections.abc import Sequence
from typing import Any

from markllm_brew.compat import markllm
from markllm_brew.evaluation import edits, translation

NONE = "none"
WHITESPACE = "whitespace collapsed"
PROMPT_KEPT = "prompt kept"
QUARTER_CUT = "first quarter cut"
HALF_KEPT = "first half only"
DELETED = "10% of words deleted"
MARKLLM_DELETED = "MarkLLM WordDeletion(0.1)"
PASTED = "pasted into 2,000 tokens"
WORD_PROCESSOR = "word processor"
LAST_HALF = "last half only"
SHUFFLED = "sentences shuffled"
TRANSLATED = "to Spanish and back"
PARAPHRASED = "paraphrased"


def synonym_edit(percent: int, length: str) -> str:
    return f"{percent}% synonyms, {length} length" if length in ("same", "any") else f"{percent}% synonyms, {length}"


SAME_LENGTH, LONGER, HEAVY = synonym_edit(10, "same"), synonym_edit(10, "longer"), synonym_edit(30, "any")


def available(names: Sequence[str]) -> list[str]:
    return [name for name in names if name != TRANSLATED or translation.is_installed()]


def editors_for(name: str, tokenizer: Any, human_texts: Sequence[str], seed: int) -> list[Any]:
    """New editors that turn prompt plus continuation into the text to detect."""
    theirs = markllm("evaluation.tools.text_editor")
    if name == PROMPT_KEPT:
        return []
    if name == WHITESPACE:
        return [theirs.TruncatePromptTextEditor()]
    if name == TRANSLATED:
        return [edits.DropPromptEditor(), translation.RoundTripEditor()]
    if match := re.match(r"(\d+)% synonyms, (\w+)", name):
        return [edits.DropPromptEditor(), edits.SynonymEditor(tokenizer, int(match[1]) / 100, match[2], seed)]
    editors = {
        NONE: edits.TextEditor(),
        QUARTER_CUT: edits.CropEditor(start=0.25),
        HALF_KEPT: edits.CropEditor(stop=0.5),
        LAST_HALF: edits.CropEditor(start=0.5),
        SHUFFLED: edits.ShuffleEditor(seed),
        DELETED: edits.DeletionEditor(0.1, seed),
        MARKLLM_DELETED: edits.Reseeded(theirs.WordDeletion(0.1), seed),
        PASTED: edits.PasteEditor(tokenizer, human_texts, 2000, seed),
        WORD_PROCESSOR: edits.WordProcessorEditor(seed=seed),
    }
    return [edits.DropPromptEditor(), editors[name]]
