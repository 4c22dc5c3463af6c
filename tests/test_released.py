"""What a program written against a release may rely on. Entries are added here and never removed."""

import inspect
import pkgutil

import pytest

import markllm_brew
from markllm_brew.cli.main import build_parser
from markllm_brew.config import CONFIG_KEYS

NAMES = {
    "": "BREW BREWConfig BREWLogitsProcessor BREWUtils BatchDetector Detector load_model load_tokenizer "
    "BREWError ConfigError PayloadError TextTooLongError MissingPackageError __version__",
    ".assets": "asset_folder cache_root",
    ".batch": "BatchDetector",
    ".brew": "BREW BREWConfig BREWLogitsProcessor BREWUtils",
    ".cli.records": "Layout Layout.format_of read_records",
    ".compat": "markllm register",
    ".config": "BREWConfig check_settings default_config load_settings",
    ".core.bounds": "ball_volume any_codeword_rate designated_rate entropy_bound shift_rate shift_bound "
    "aggregate_bound blind_bound match_tail embedding_error delta_for_error block_success miss_bound",
    ".detection.context": "ContextDetector",
    ".detection.pairs": "MaskTable Pairs",
    ".detector": "Detector MAX_TEXT_BYTES token_detector",
    ".evaluation.analyzers": "Perplexity BLEU BERTScore LogDiversity",
    ".evaluation.cpu_attention": "use_fast_cpu_attention",
    ".evaluation.datasets": "load_dataset",
    ".evaluation.edits": "SynonymEditor DeletionEditor CropEditor PasteEditor WordProcessorEditor DropPromptEditor "
    "Reseeded ShuffleEditor RenderedMarkdownEditor",
    ".evaluation.metrics": "IntervalCalculator PayloadRecoveryCalculator",
    ".evaluation.paraphrase": "ParaphraseEditor",
    ".evaluation.pipelines": "PayloadRecoveryPipeline HumanTextPipeline quality_scores",
    ".evaluation.wordnet": "synonyms",
    ".models": "load_model load_tokenizer",
    ".planning": "Needs recommend",
    ".position": "PositionTracker",
    ".processor": "BREWLogitsProcessor",
    ".prompts": "encode_prompts decode_continuation",
    ".readings": "as_given restored",
    ".textfiles": "open_text read_text",
    ".tokenizing": "TextEncoder tokenizer_fingerprint",
    ".utils": "BREWUtils",
}
# Positional arguments in order, then those given by keyword.
ARGUMENTS = {
    "BREW": ("algorithm_config transformers_config", ""),
    "BREW.make_logits_processor": ("self prompt_length payload", ""),
    "BREW.make_watermarking_config": ("self payload", ""),
    "BREW.generate_watermarked_text": ("self prompt payload", ""),
    "BREW.generate_batch": ("self prompts payload", "chat"),
    "BREW.detect_watermark": ("self text return_dict payload", ""),
    "BREW.detect_batch": ("self texts payload", ""),
    "BREW.get_data_for_visualization": ("self text payload", ""),
    "BREWLogitsProcessor": ("config utils", "prompt_length payload"),
    "Detector": ("config tokenizer model", ""),
    "Detector.detect": ("self text payload", ""),
    "Detector.explain": ("self text payload", ""),
    "BatchDetector": ("config tokenizer", "column payload prefix"),
    "load_model": ("name", "device dtype"),
    "load_tokenizer": ("name", ""),
}
FLAGS = {
    "keygen": "-m --model --payload-bits --placement --delta --scheme",
    "generate": "-f --file -c --config -m --model -p --payload --chat --max-new-tokens --min-new-tokens --temperature "
    "--top-k --top-p --seed --batch-size --device --dtype",
    "detect": "-c --config -m --model -p --payload --format --field --encoding -j --jobs -o --output --html "
    "--weigh-with",
    "plan": "--max-fpr --tokens --payload-bits --edit-rate --success -o --output -m --model --scheme --temperature",
    "compare": "--preset -o --output -m --model --data --experiments --watermarks --texts --tokens --long-tokens "
    "--paraphraser --judge --encoder --device --dtype --batch-size --seed --chat --chat-prompts --temperature --top-k "
    "--top-p --no-repeat-ngram-size --second-model",
    "demo": "-m --model -p --payload --prompt",
    "run": "-m --model",
}
CONFIG = "algorithm_name format hash_key delta scheme code payload_bits payload placement scramble detector max_fpr "
CONFIG += "max_shift min_matches match_ratio model tokenizer_fingerprint"
RESULT = "is_watermarked score p_value payload payload_confidence span num_tokens matched_blocks total_blocks blocks"
RESULT += " passages hint"
COLUMNS = "is_watermarked score p_value payload payload_confidence span_start span_end num_tokens error passages hint"


@pytest.mark.parametrize("module", NAMES)
def test_names_stay_importable(module):
    assert all(pkgutil.resolve_name(f"markllm_brew{module}:{name}") is not None for name in NAMES[module].split())


def test_a_moved_module_is_the_same_module():
    from markllm_brew.batch import BatchDetector

    assert BatchDetector is markllm_brew.batch.BatchDetector is markllm_brew.BatchDetector


def test_a_layout_names_a_files_format():
    from markllm_brew.cli.records import Layout

    assert [Layout().format_of(name) for name in ("a.TSV", "a.json", "a.txt")] == ["csv", "jsonl", "text"]
    assert (Layout(field="body").format_of("a.txt"), Layout("lines").format_of("a.csv")) == ("jsonl", "lines")


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments(name):
    positional, keywords = (part.split() for part in ARGUMENTS[name])
    actual = list(inspect.signature(pkgutil.resolve_name(f"markllm_brew:{name}")).parameters)
    assert actual[: len(positional)] == positional
    assert set(keywords) <= set(actual)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    assert {"--json", *FLAGS[command].split()} <= set(capsys.readouterr().out.replace(",", " ").split())


def test_config_keys_result_keys_and_columns(detector, tokenizer, mark):
    result = detector.detect(mark(1))
    assert set(CONFIG.split()) <= set(CONFIG_KEYS)
    assert set(RESULT.split()) <= set(result)
    assert {"index", "span", "bit_errors", "matched"} <= set(result["blocks"][0])
    assert set(COLUMNS.split()) <= set(markllm_brew.BatchDetector(None, tokenizer)({"text": ["a"]}))
