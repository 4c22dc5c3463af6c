"""The unbiased scheme: what it recovers, and that it costs nothing."""

import dataclasses

from tqdm import tqdm

from markllm_brew.evaluation import named_edits as edit
from markllm_brew.evaluation import sampling
from markllm_brew.evaluation.experiments import lineup
from markllm_brew.evaluation.experiments.table import Table
from markllm_brew.evaluation.metrics import perplexity
from markllm_brew.evaluation.study import Study

_EDITS = [edit.NONE, edit.WHITESPACE, edit.PROMPT_KEPT, edit.LONGER, edit.DELETED, edit.WORD_PROCESSOR, edit.SHUFFLED]
_EDITS += [edit.PASTED, edit.HALF_KEPT, edit.LAST_HALF, edit.HEAVY, edit.TRANSLATED]
_LONG_GENERATIONS, _LONG_CHATS, _ANSWERS = 50, 100, 50


def unbiased(study: Study) -> Table:
    tokens, long_tokens = study.setup.tokens, study.setup.long_tokens
    news, chat = study.under(sampling.NEWS), study.under(sampling.LONG_CHAT)
    cells = [(news, lineup.unbiased(32), name, tokens, 0) for name in edit.available(_EDITS)]
    cells += [
        (news, lineup.unbiased(32, is_weighed=True), edit.HEAVY, tokens, 0),
        (study.under(sampling.NEWS, _LONG_GENERATIONS), lineup.unbiased(32), edit.NONE, tokens, 2 * long_tokens),
        (news, lineup.unbiased(64), edit.NONE, tokens, 0),
        (chat, lineup.unbiased(16), edit.NONE, tokens, 0),
        (chat, lineup.unbiased(16, is_weighed=True), edit.NONE, tokens, 0),
        (study.under(sampling.LONG_CHAT, _LONG_CHATS), lineup.unbiased(32), edit.NONE, long_tokens, 0),
    ]
    rows = []
    for own, method, name, length, skipped in tqdm(cells, "unbiased", leave=False):
        row = own.recovery(method, name, tokens=skipped + length, kept=slice(skipped or None, None))
        rows.append(row | {"tokens": f"{length} after {skipped:,}" if skipped else length})
    note = (
        "Share with the exact payload, blind. A pasted text counts only when the reported span also overlaps the true "
        "one by 80% (IoU)."
    )
    index = ("setting", "bits", "tokens", "edit", "rule", "texts", "wrong_of_named")
    return Table("The unbiased scheme", note, rows, index, ("success", "detected"))


def unbiased_quality(study: Study) -> Table:
    news, rows = study.under(sampling.NEWS), []
    for method in (None, lineup.unbiased(32)):
        prompts = news.prompts.prompts[:1] * min(_ANSWERS, study.setup.texts)
        same_payload = method and dataclasses.replace(method, config=method.config | {"payload": 42})
        answers = [
            each.token_ids or [] for each in news.generator.generate(same_payload, prompts, study.setup.tokens // 2)
        ]
        grams = [tuple(ids[start : start + 4]) for ids in answers for start in range(len(ids) - 3)]
        row = {"watermark": method.label if method else "none", **perplexity(news.generations(method))}
        distinct = f"{len(set(map(tuple, answers)))} of {len(answers)}"
        rows.append(row | {"distinct_answers": distinct, "distinct_4-grams": len(set(grams)) / len(grams)})
    note = (
        f"News. Perplexity is the generating model's, given the prompt, over {news.prompts.prompt_nums} texts. The "
        f"answers have {study.setup.tokens // 2} tokens, and share one prompt, one key and one payload."
    )
    values = ("perplexity", "distinct_answers", "distinct_4-grams")
    return Table("Quality of the unbiased scheme", note, rows, ("watermark",), values)
