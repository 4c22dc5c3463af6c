"""Measures watermarks side by side, each rival under its own rule, calibrated and abstaining."""

from collections.abc import Sequence

from tqdm import tqdm

from markllm_brew.evaluation import abstention
from markllm_brew.evaluation.generation import Generation
from markllm_brew.evaluation.methods import Method
from markllm_brew.evaluation.metrics import calibrated, perplexity, rates
from markllm_brew.evaluation.study import Row, Study

ABOUT_CALIBRATION = "A rival's calibrated threshold is set on the other half of the unmarked passages."
ABOUT_ABSTENTION = (
    "Abstaining, a rival names no more wrong payloads than BREW does, unmarked passages included, under a threshold "
    "tuned on these very texts."
)


def under_each_rule(study: Study, methods: list[Method], cells: list[Row], tokens: int | None = None) -> list[Row]:
    """A rival is allowed as many wrong payloads as the best of the BREW methods before it names.

    A cell has an `edit`, and may have the number of tokens `kept`.
    """
    rows: list[Row] = []
    wrong_by_brew: list[int] = []
    for method in tqdm(methods, study.generator.sampling.label, leave=False):
        unmarked = study.human_results(method, tokens)
        marked = [study.marked_results(method, cell["edit"], tokens, slice(cell.get("kept"))) for cell in cells]
        by_rule = {method.rule: [(results, unmarked) for results in marked]}
        if method.algorithm != "BREW":
            target = study.setup.target_fpr
            by_rule[f"calibrated to {target:.0%}"] = [calibrated(results, unmarked, target) for results in marked]
        if "payload_odds" in unmarked[0]:
            pooled = [*unmarked, *(each for results in marked for each in results)]
            threshold = abstention.tuned_threshold(pooled, min(wrong_by_brew, default=0))
            sure = [abstention.abstaining(results, threshold) for results in (*marked, unmarked)]
            by_rule[abstention.RULE] = [(results, sure[-1]) for results in sure[:-1]]
        shared = method.describe() | about_texts(study.generations(method, tokens))
        shared |= {"setting": study.generator.sampling.label, "tokens": tokens or study.setup.tokens}
        shared |= {"texts": len(marked[0]), "human_texts": len(unmarked)}
        own = [
            shared | cell | {"rule": rule} | rates(*pair, method.payload_bits)
            for rule, pairs in by_rule.items()
            for cell, pair in zip(cells, pairs, strict=True)
        ]
        wrong_by_brew += [sum(row["wrong"] for row in own)] if method.algorithm == "BREW" else []
        rows += own
    return rows


def uncalibrated(rows: list[Row]) -> list[Row]:
    return [row for row in rows if not row["rule"].startswith("calibrated")]


def about_texts(generations: Sequence[Generation]) -> Row:
    """A text that loops has a low perplexity, so the share of its 4-grams that are distinct stands beside it."""
    texts = [each.token_ids or [] for each in generations]
    grams = [[tuple(ids[start : start + 4]) for start in range(len(ids) - 3)] for ids in texts]
    distinct = sum(len(set(each)) for each in grams) / max(sum(map(len, grams)), 1)
    return perplexity(generations) | {"distinct_4-grams": distinct, "length": round(sum(map(len, texts)) / len(texts))}
