"""Runs the experiments of a setup and writes their report."""

import dataclasses
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from markllm_brew import __version__
from markllm_brew.evaluation.benchmarks.clock import hardware
from markllm_brew.evaluation.experiments import comparison, paper, timing, tradeoff, unbiased
from markllm_brew.evaluation.experiments.forecast import expected_minutes
from markllm_brew.evaluation.experiments.table import Table
from markllm_brew.evaluation.methods import Method
from markllm_brew.evaluation.presets import PRESETS, Setup
from markllm_brew.evaluation.report.files import write_figure, write_report
from markllm_brew.evaluation.study import Study

BY_NAME: dict[str, Callable[[Study], Table]] = {
    experiment.__name__: experiment
    for experiment in (
        tradeoff.tradeoff,
        tradeoff.whole_answers,
        tradeoff.greedy,
        tradeoff.lengths,
        tradeoff.second_model,
        comparison.side_by_side,
        comparison.edits,
        comparison.long_payloads,
        comparison.splices,
        comparison.authors,
        comparison.quality,
        unbiased.unbiased,
        unbiased.unbiased_quality,
        paper.no_attack,
        paper.bit_errors,
        paper.codes,
        paper.synonyms,
        paper.paraphrase,
        paper.ablation,
        paper.sweeps,
        paper.thresholds,
        paper.exact_match,
        timing.timing,
    )
}


def run_comparison(setup: Setup, output: Path, cache_folder: Path | None = None) -> dict[str, Table]:
    """The report is rewritten after each experiment, so a long run can be read while it goes on."""
    for name in setup.watermarks:
        Method(name, name).full_config()  # an unknown name should fail before the model loads
    output.mkdir(parents=True, exist_ok=True)
    study = Study(setup, cache_folder)
    about = dataclasses.asdict(setup) | dataclasses.asdict(study.generator.sampling)
    about |= {"data": Path(setup.data).name, "dtype": study.dtype, "hardware": hardware()}
    about |= {"texts": study.prompts.prompt_nums, "human_texts": study.dataset.natural_text_nums}
    about |= {"markllm_brew": __version__, "transformers": version("transformers")}
    if set(setup.experiments) == set(PRESETS["quick"].experiments):
        print(f"Expect about {expected_minutes(study)} minutes here, or less where work is cached.", file=sys.stderr)
    tables = {}
    for number, name in enumerate(setup.experiments, 1):
        print(f"[{number}/{len(setup.experiments)}] {name}", file=sys.stderr)
        tables[name] = BY_NAME[name](study)
        write_figure(output, name, tables[name])
        write_report(output, about, tables)
    return tables
