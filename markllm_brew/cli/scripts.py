"""The entry points of evaluation_scripts/."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from markllm_brew.cli.common import positive
from markllm_brew.errors import BREWError

if TYPE_CHECKING:
    from markllm_brew.evaluation.experiments.table import Table


def experiment(name: str) -> None:
    from markllm_brew.cli.main import main

    sys.exit(main(["compare", "--preset=full", "--experiments", name, f"--output=results/{name}", *sys.argv[1:]]))


def speed() -> None:
    with _parsed(_parser()) as arguments:
        from markllm_brew.evaluation.benchmarks.speed import speed_tables

        _print(*speed_tables(arguments.model, arguments.data))


def false_positives() -> None:
    from markllm_brew.evaluation.benchmarks.false_positives import CONFIGS, false_positive_table
    from markllm_brew.evaluation.datasets import load_dataset
    from markllm_brew.integrations.models import load_tokenizer

    parser = _parser()
    parser.add_argument("--pairs", type=positive, default=200_000, help="for each detector (default: %(default)s)")
    parser.add_argument("--jobs", type=positive, default=2, help="default: %(default)s")
    parser.add_argument("--tokens", type=positive, default=200, help="at most (default: %(default)s)")
    parser.add_argument("--detectors", nargs="+", choices=list(CONFIGS), default=list(CONFIGS))
    with _parsed(parser) as arguments:
        tokenizer = load_tokenizer(arguments.model)
        human = load_dataset(arguments.data, tokenizer).natural_texts
        sizes = {name: getattr(arguments, name) for name in ("pairs", "jobs", "tokens")}
        _print(false_positive_table(tokenizer, human, names=arguments.detectors, **sizes))


def wrong_payloads() -> None:
    from markllm_brew.evaluation.benchmarks.short_check import short_check_table
    from markllm_brew.evaluation.benchmarks.wrong_payloads import wrong_payload_table

    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--trials", type=positive, default=2000, help="for each situation (default: %(default)s)")
    trials = parser.parse_args().trials
    _print(wrong_payload_table(trials), short_check_table(trials))


def scan_speed() -> None:
    from markllm_brew.evaluation.benchmarks.scan import scan_table, start_up_table
    from markllm_brew.evaluation.datasets import load_dataset
    from markllm_brew.integrations.models import load_tokenizer

    parser = _parser()
    parser.add_argument("--texts", type=positive, default=3000, help="in the smaller corpus (default: %(default)s)")
    with _parsed(parser) as arguments:
        texts = load_dataset(arguments.data, load_tokenizer(arguments.model)).natural_texts
        _print(start_up_table(arguments.model, texts[0]), scan_table(arguments.model, texts, arguments.texts))


def vllm_speed() -> None:
    from markllm_brew.evaluation.benchmarks.vllm_speed import CONFIGS, vllm_table

    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--model", default="smollm2", help="hub name or folder (default: %(default)s)")
    parser.add_argument("--watermarks", nargs="+", choices=list(CONFIGS), default=list(CONFIGS))
    parser.add_argument("--rounds", type=positive, default=15, help="default: %(default)s")
    with _parsed(parser) as arguments:
        _print(vllm_table(arguments.model, arguments.watermarks, arguments.rounds))


def documents() -> None:
    with _parsed(_parser()) as arguments:
        from markllm_brew.evaluation.benchmarks.documents import forms_table, markdown_table
        from markllm_brew.evaluation.presets import Setup
        from markllm_brew.evaluation.study import Study

        study = Study(Setup(model=arguments.model, data=arguments.data, texts=100))
        _print(forms_table(study), markdown_table(study))


def code_choice() -> None:
    with _parsed(_parser()) as arguments:
        from markllm_brew.evaluation.benchmarks.code_choice import code_choice_table
        from markllm_brew.evaluation.presets import Setup
        from markllm_brew.evaluation.study import Study

        _print(code_choice_table(Study(Setup(model=arguments.model, data=arguments.data))))


def tune_unbiased() -> None:
    from markllm_brew.evaluation.presets import Setup
    from markllm_brew.evaluation.study import Study
    from markllm_brew.evaluation.tuning.run import fit_priors, shape_table, tuning_generations
    from markllm_brew.integrations.weighing import Weigher

    parser = _parser()
    parser.add_argument("--fit", action="store_true", help="first rewrite the package's priors.json")
    with _parsed(parser) as arguments:
        study = Study(Setup(model=arguments.model, data=arguments.data))
        generations = tuning_generations(study)
        if arguments.fit:
            fit_priors(generations, study.tokenizer, Weigher(study.model, len(study.tokenizer)).surprises)
        _print(shape_table(generations, study.tokenizer))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--model", default="smollm2", help="hub name or folder (default: %(default)s)")
    parser.add_argument("--data", default="builtin", help="passages, as for `markllm-brew compare`")
    return parser


@contextmanager
def _parsed(parser: argparse.ArgumentParser) -> Iterator[argparse.Namespace]:
    try:
        yield parser.parse_args()
    except BREWError as error:
        parser.exit(2, f"error: {error}\n")


def _print(*tables: "Table") -> None:
    from markllm_brew.evaluation.report.grid import as_markdown

    print("\n".join(map(as_markdown, tables)))
