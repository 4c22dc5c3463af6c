"""What each watermark recovers for the text quality that it costs: by setting, by length and on a second model."""

import dataclasses
from collections.abc import Sequence

from markllm_brew.errors import BREWError
from markllm_brew.evaluation import named_edits as edit
from markllm_brew.evaluation import sampling, translation
from markllm_brew.evaluation.experiments import lineup
from markllm_brew.evaluation.experiments.rules import (
    ABOUT_ABSTENTION,
    ABOUT_CALIBRATION,
    about_texts,
    uncalibrated,
    under_each_rule,
)
from markllm_brew.evaluation.experiments.table import Table
from markllm_brew.evaluation.methods import Method
from markllm_brew.evaluation.metrics import perplexity
from markllm_brew.evaluation.study import Row, Study
from markllm_brew.integrations.prompts import encode_prompts

_EDITS = (edit.NONE, edit.DELETED, edit.SHUFFLED, edit.LAST_HALF, edit.HEAVY, edit.TRANSLATED)
_HEADLINE_EDITS = (edit.NONE, edit.DELETED, edit.LAST_HALF, edit.TRANSLATED)
_SHARES_OF_LENGTH = (0.125, 0.25, 0.375, 0.5, 0.75, 1.0)
_QUALITY = ("length", "perplexity_ratio", "distinct_4-grams")


def tradeoff(study: Study) -> Table:
    settings = [sampling.NEWS, sampling.chat(1.0), sampling.chat(0.7)]
    studies = [study] if study.setup.has_own_sampling else [study.under(each) for each in settings]
    edits, rows, notes = edit.available(_EDITS), [], []
    for own in studies:
        methods = lineup.strongest(study) if own is studies[0] else lineup.for_chat() + lineup.with_fewer_bits(study)
        rows += _rows(own, methods, edits)
        similarity = f" Translated, BERTScore {own.translation_similarity():.2f}." if edit.TRANSLATED in edits else ""
        notes.append(_about_unmarked(own, study.setup.tokens) + similarity)
    note = f"Share with the exact payload, blind (with 0 bits: detected). {ABOUT_CALIBRATION} {ABOUT_ABSTENTION} "
    index = ("setting", "watermark", "bits", "delta", *_QUALITY, "rule", "false_positives", "wrong_of_named")
    return Table("Recovery and text quality", note + " ".join(notes) + _skipped(), rows, index, ("success",), "edit")


def whole_answers(study: Study) -> Table:
    """At the usual length nearly every answer is cut off. Chat at 0.7 is where its remaining tokens matter."""
    own, tokens = _under(study, sampling.chat(0.7)), study.setup.long_tokens
    methods = [lineup.unbiased(32), lineup.align(3.0, 32), lineup.weavemark(32)]
    rows = uncalibrated(_rows(own, methods, edit.available(_HEADLINE_EDITS), tokens))
    note = f"Share with the exact payload, blind. {ABOUT_ABSTENTION} {_about_unmarked(own, tokens)}{_skipped()}"
    index = ("watermark", "bits", "delta", *_QUALITY, "rule", "false_positives", "wrong_of_named")
    return Table("Whole answers", note, rows, index, ("success",), "edit")


def greedy(study: Study) -> Table:
    """The watermarks that add no bias have no randomness to use here."""
    own = study.under(dataclasses.replace(_under(study, sampling.NEWS).generator.sampling, top_k=1))
    rows = under_each_rule(own, lineup.biased(3.0), [{"edit": name} for name in edit.available(_HEADLINE_EDITS)])
    note = "Share with the exact payload, blind, where each token is the likeliest after the bias."
    index = ("watermark", "bits", "delta", "distinct_4-grams", "wrong_of_named")
    return Table("Greedy decoding", note + _skipped(), rows, index, ("success",), "edit")


def lengths(study: Study) -> Table:
    own, rows = _under(study, sampling.NEWS), []
    cells = [{"edit": edit.NONE, "kept": round(share * study.setup.tokens)} for share in _SHARES_OF_LENGTH]
    for bits in (16, 32, 64):
        biased = [each for each in lineup.biased(3.0, bits) if _tokens_needed(own, each) <= study.setup.tokens]
        rows += uncalibrated(under_each_rule(own, [lineup.unbiased(bits), *biased, lineup.weavemark(bits)], cells))
    note = (
        f"Share with the exact payload in the first tokens of unedited text: {own.generator.sampling.label}. Block and "
        f"context placement have δ 3, and are left out where the whole text is too short for them. {ABOUT_ABSTENTION}"
    )
    index = ("bits", "watermark", "rule", "wrong_of_named")
    return Table("Recovery by length", note, rows, index, ("success",), "kept")


def second_model(study: Study) -> Table:
    second = Study(dataclasses.replace(study.setup, model=study.setup.second_model), study.cache_folder)
    try:  # now, since the first model's texts take minutes
        encode_prompts(second.tokenizer, ["Hello"], device="cpu", chat=second.generator.sampling.chat)
    except BREWError:
        fix = "give a chat model as --second-model, or leave out --chat"
        raise BREWError(f"{second.name} has no chat template; {fix}") from None
    methods, rows = [lineup.unbiased(32), lineup.align(3.0, 32), lineup.weavemark(32)], []
    for writer, judge in ((study, second), (second, study)):
        own = _under(writer, sampling.NEWS)
        unmarked = own.judged_by(judge, None)["perplexity"]
        judged = {method.label: own.judged_by(judge, method) for method in methods}
        for row in uncalibrated(_rows(own, methods, edit.available(_HEADLINE_EDITS))):
            value, error = (judged[row["watermark"]][name] / unmarked for name in ("perplexity", "perplexity_error"))
            rows.append(row | {"model": writer.name, "judged_ratio": value, "judged_ratio_error": error})
    note = (
        f"Share with the exact payload. Perplexity is each model's own, and as the other judges it. {ABOUT_ABSTENTION}"
    )
    index = (
        "model",
        "watermark",
        "delta",
        "perplexity_ratio",
        "judged_ratio",
        "rule",
        "false_positives",
        "wrong_of_named",
    )
    return Table("Two models", note + _skipped(), rows, index, ("success",), "edit")


def _under(study: Study, usual: sampling.Sampling) -> Study:
    return study if study.setup.has_own_sampling else study.under(usual)


def _tokens_needed(study: Study, method: Method) -> int:
    return int(study.detector(method).utils.placement.tokens_needed())


def _skipped() -> str:
    return "" if translation.is_installed() else f" Translation is skipped without Apertium; {translation.HOW_TO_GET}."


def _about_unmarked(study: Study, tokens: int) -> str:
    generations = study.generations(None, tokens)
    about, cut = about_texts(generations), sum(len(each.token_ids or ()) == tokens for each in generations)
    ending = f" ({cut} of {len(generations)} cut off at {tokens})" if study.generator.sampling.may_end else ""
    return (
        f"Unmarked {study.generator.sampling.label}: perplexity {about['perplexity']:.2f} ± "
        f"{about['perplexity_error']:.2f}, distinct 4-grams {about['distinct_4-grams']:.3f}, "
        f"{about['length']} tokens{ending}."
    )


def _rows(study: Study, methods: list[Method], edits: Sequence[str], tokens: int | None = None) -> list[Row]:
    unmarked, rows = perplexity(study.generations(None, tokens))["perplexity"], []
    for row in under_each_rule(study, methods, [{"edit": name} for name in edits], tokens):
        ratio = {f"perplexity_ratio{end}": row[f"perplexity{end}"] / unmarked for end in ("", "_error")}
        rows.append(row | ratio)
    return rows
