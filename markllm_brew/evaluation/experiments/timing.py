"""Detection time. It is never cached."""

from markllm_brew.evaluation.benchmarks.clock import milliseconds_each
from markllm_brew.evaluation.experiments import lineup
from markllm_brew.evaluation.experiments.table import Table
from markllm_brew.evaluation.study import Study

_TEXTS = 50


def timing(study: Study) -> Table:
    methods = [lineup.paper_rule(3.0, shift=shift, blind=True) for shift in (0, 1, 3)]
    methods += [method for method in lineup.everyone(study) if method.describe()["delta"] in (3.0, None)]
    rows = []
    for method in methods:
        detect = study.detector(method).detect_watermark
        marked = [each.continuation for each in study.generations(method)]
        row = {**method.describe(), "rule": method.rule, "tokens": study.setup.tokens}
        for name, texts in (("marked_ms", marked), ("human_ms", study.dataset.natural_texts)):
            row[name] = milliseconds_each(detect, texts[:_TEXTS])
        rows.append(row)
    note = (
        f"Mean milliseconds for a text of {study.setup.tokens} tokens, tokenising included, over up to {_TEXTS} texts."
    )
    return Table("Detection time", note, rows, ("watermark", "bits", "rule"), ("marked_ms", "human_ms"))
