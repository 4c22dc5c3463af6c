import copy
import csv
import json
import random
import shutil

import pytest
import torch
from transformers import BertConfig, BertModel, T5Config, T5ForConditionalGeneration

from markllm_brew import BREWError
from markllm_brew.compat import markllm
from markllm_brew.evaluation import edits, metrics, translation
from markllm_brew.evaluation.cache import Cache
from markllm_brew.evaluation.cpu import cache_options, speed_up
from markllm_brew.evaluation.datasets import PromptDataset, load_dataset
from markllm_brew.evaluation.experiments.run import BY_NAME, run_comparison
from markllm_brew.evaluation.experiments.table import Table
from markllm_brew.evaluation.generation import Generator, Sampling
from markllm_brew.evaluation.methods import Method
from markllm_brew.evaluation.paraphrase import ParaphraseEditor
from markllm_brew.evaluation.pipelines import PayloadRecoveryPipeline
from markllm_brew.evaluation.presets import EXPERIMENTS, Setup
from markllm_brew.evaluation.report.files import write_report
from markllm_brew.evaluation.study import Study
from markllm_brew.integrations.models import load_model
from markllm_brew.integrations.prompts import encode_prompts


@pytest.fixture(scope="module")
def save(tokenizer, tmp_path_factory):
    def to_folder(model):
        folder = tmp_path_factory.mktemp("model")
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
        return str(folder)

    return to_folder


@pytest.fixture(scope="module")
def tiny_t5(save, tokenizer):
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    return save(T5ForConditionalGeneration(T5Config(vocab_size=len(tokenizer), decoder_start_token_id=0, **sizes)))


@pytest.mark.parametrize(
    "record",
    [
        {"prompt": "P", "natural_text": " N"},
        {"prefix": "P", "targets": [" N", "other"]},
        {"Prefix": "P", "targets": " N"},
    ],
)
def test_formats_with_a_prompt(tmp_path, tokenizer, record):
    (tmp_path / "data.json").write_text(f"\n{json.dumps(record)}\n", "utf-16")
    dataset = load_dataset(tmp_path / "data.json", tokenizer)
    assert (dataset.prompts, dataset.natural_texts) == (["P"], [" N"])


def test_formats_without_a_prompt(tmp_path, tokenizer, passages):
    (tmp_path / "a.jsonl").write_text(json.dumps({"prefix": passages[0][:303], "gold_completion": passages[0][303:]}))
    (tmp_path / "a.txt").write_text(passages[0])
    for name in ("a.jsonl", "a.txt"):
        dataset = load_dataset(tmp_path / name, tokenizer, tokens=50)
        assert [len(tokenizer.tokenize(text)) for text in dataset.prompts + dataset.natural_texts] == [30, 50]
        assert passages[0].startswith(dataset.prompts[0] + dataset.natural_texts[0])
    (tmp_path / "b.jsonl").write_text('{"text": "a"}\n{"title": "b"}')
    with pytest.raises(BREWError, match="line 2: expected the fields"):
        load_dataset(tmp_path / "b.jsonl", tokenizer)


@pytest.mark.parametrize(("length", "sign"), [("same", 0), ("shorter", -1), ("longer", 1)])
def test_synonyms_change_the_token_count_as_asked(tokenizer, passages, length, sign):
    editor, text = edits.SynonymEditor(tokenizer, 0.1, length), passages[0]
    edited = editor.edit(text)
    growth = len(tokenizer.tokenize(edited)) - len(tokenizer.tokenize(text))
    assert editor.words_changed > 0
    assert growth == 0 if sign == 0 else growth * sign >= editor.words_changed
    assert (
        editor.achieved_ratio < 0.09 if length == "shorter" else editor.achieved_ratio == pytest.approx(0.1, abs=0.01)
    )
    assert edited == editor.edit(text) != text


def test_other_edits(tokenizer, passages):
    text = " ".join(map(str, range(100)))
    assert len(edits.DeletionEditor(0.1).edit(text).split()) == 90
    assert edits.CropEditor(0.25, 0.5).edit(text).split() == text.split()[25:50]
    pasted = edits.PasteEditor(tokenizer, passages).edit(text)
    assert text in pasted
    assert 2000 < len(tokenizer.tokenize(pasted.replace(text, ""))) < 2300
    theirs, state = edits.Reseeded(markllm("evaluation.tools.text_editor").WordDeletion(0.3)), random.getstate()
    assert theirs.edit(text) == theirs.edit(text) != text
    assert random.getstate() == state


def test_paraphraser_loads_and_is_seeded(tiny_t5):
    editor = ParaphraseEditor(tiny_t5)
    assert editor.edit("One here. Two there.") == editor.edit("One here. Two there.") != editor.edit("Another.")


def test_intervals_and_calibration():
    rates = metrics.IntervalCalculator().calculate([True] * 90 + [False] * 10, [False] * 100)
    assert (rates["TPR_low"], rates["TPR_high"], rates["FPR_high"]) == pytest.approx((0.8256, 0.9448, 0.0370), abs=1e-4)
    assert rates["P_low"] < rates["P"] == 1
    human = [float(score) for score in range(1000)]
    marked, flagged = metrics.calibrated_decisions([990.0, 980.0, 2000.0], human, 0.01)
    assert (marked, sum(flagged)) == ([True, False, True], 11)


def test_payload_recovery_measures():
    results = [{"is_watermarked": True, "payload": payload, "embedded_payload": 0} for payload in (0, 0, 3, None)]
    expected = {"exact": 0.5, "named": 3, "wrong": 1, "wrong_rate": 1 / 3, "payload_ber": 2 / 12}
    assert metrics.PayloadRecoveryCalculator(4).calculate(results) == expected


@pytest.mark.parametrize(
    ("algorithm", "bits"), [("BREW", 6), ("MPAC", 20), ("Qu", 12), ("Qu", 16), ("Qu", 20), ("Qu", 32)]
)
def test_payload_recovery_pipeline(load, algorithm, bits):
    config = {"payload_bits": bits, "delta": 6.0}
    watermark = load(
        config, algorithm=algorithm, max_new_tokens=220, min_new_tokens=220, do_sample=False, repetition_penalty=9.0
    )
    [result] = PayloadRecoveryPipeline(PromptDataset(["Hello"], []), show_progress=False).evaluate(watermark)
    assert result.detect_result["payload"] == result.detect_result["embedded_payload"] is not None
    assert watermark.detect_watermark("", return_dict=False)[0] is False


def test_qu_corrects_one_wrong_symbol(load):
    watermark = load(algorithm="Qu")
    symbols = watermark.to_symbols(0xABCDE)
    symbols[1] ^= 9
    assert watermark.decide(symbols, 0.0) == (True, 0xABCDE)


@pytest.mark.filterwarnings("error:.*is deprecated.*generate:FutureWarning")
def test_the_cpu_speed_ups_give_the_same_logits(tiny_folder, tokenizer):
    inputs, model = encode_prompts(tokenizer, ["Hi", "A longer prompt"], device="cpu"), load_model(tiny_folder)
    options = {"max_new_tokens": 3, "output_logits": True, "return_dict_in_generate": True}
    plain = model.generate(**inputs, **options).logits
    speed_up(model)
    torch.testing.assert_close(model.generate(**inputs, **options, **cache_options(model, 6)).logits, plain)


def test_generation_resumes_from_whole_batches(tiny_model, tokenizer, tmp_path, monkeypatch):
    generator, prompts = Generator(tiny_model, tokenizer, Cache(tmp_path), Sampling(), 2), list("abcde")
    first = generator.generate(Method("", "BREW", {"hash_key": "secret"}), prompts, 5)
    next(tmp_path.iterdir()).unlink()
    calls, original = [], tiny_model.generate
    monkeypatch.setattr(tiny_model, "generate", lambda **options: calls.append(1) or original(**options))
    assert generator.generate(Method("", "BREW", {"hash_key": "secret", "detector": "window"}), prompts, 5) == first
    assert len(calls) == 1
    assert generator.generate(Method("", "BREW", {"hash_key": "other"}), prompts, 5) != first
    assert not any("secret" in path.name + path.read_text() for path in tmp_path.iterdir())


def test_any_markllm_watermark_generates(tiny_model, tokenizer, tmp_path):
    generator = Generator(tiny_model, tokenizer, Cache(tmp_path), Sampling(), 2)
    [generation] = generator.generate(Method("", "SWEET"), ["Once upon"], 8)
    assert generation.continuation
    assert not generation.continuation.startswith("Once upon")


def test_every_experiment_reaches_the_report(tiny_folder, tiny_t5, save, tokenizer, passages, tmp_path, monkeypatch):
    monkeypatch.setattr(translation, "is_installed", lambda: False)
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    encoder = save(BertModel(BertConfig(vocab_size=len(tokenizer), **sizes)))
    (tmp_path / "<i>data.txt").write_text("\n".join(passages[:2]))
    models = {"model": tiny_folder, "paraphraser": tiny_t5, "encoder": encoder, "dtype": "float32"}
    models["second_model"] = tiny_folder
    small = {"texts": 1, "tokens": 40, "long_tokens": 50, "deltas": (6.0,), "rival_deltas": (3.0,)}
    setup = Setup(data=str(tmp_path / "<i>data.txt"), watermarks=("Unigram",), **models, **small)
    tables = run_comparison(setup, tmp_path / "out", tmp_path / "cache")

    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    rows = list(csv.DictReader((tmp_path / "out" / "results.csv").read_text("utf-8").splitlines()))
    assert tuple(BY_NAME) == EXPERIMENTS == tuple(dict.fromkeys(row["experiment"] for row in rows))
    assert page.count('src="data:image/png') == 4
    assert "&lt;i&gt;data.txt" in page
    assert "apt-get install apertium" in tables["tradeoff"].note
    assert {row["watermark"] for row in tables["lengths"].rows} == {"BREW unbiased (our extension)", "WeaveMark"}
    assert {(row["tokens"], row["setting"]) for row in tables["whole_answers"].rows} == {(50, "chat at 0.7")}
    assert not any("15485863" in path.read_text("utf-8", "ignore") for path in (tmp_path / "out").iterdir())
    assert [row["ber"] < 0.1 for row in tables["bit_errors"].rows] == [True, False, True, False]


def test_own_chat_prompts_and_sampling_options(tiny_folder, tmp_path, monkeypatch):
    messages = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Why?"}]
    (tmp_path / "asks").write_text(f'Plain\n\n{json.dumps({"messages": messages})}\n{{"prompt": "Field"}}\n', "utf-16")
    study = Study(Setup(model=tiny_folder, chat_prompts=str(tmp_path / "asks"), temperature=0.7, tokens=3), tmp_path)
    assert study.generator.sampling == Sampling(50, 0, 0, 0.7, 0.9, chat=True, may_end=True)
    seen, generate = [], study.model.generate
    monkeypatch.setattr(study.model, "generate", lambda **given: seen.append(given["input_ids"]) or generate(**given))
    study.generations(None)
    asked = study.tokenizer.batch_decode(seen[0])
    assert all(
        part in text for part, text in zip(("user\nPlain", "system\nBe brief.", "user\nField"), asked, strict=True)
    )


def test_chat_on_a_second_model_without_a_template_is_refused_at_once(tiny_folder, tokenizer, tmp_path):
    base = shutil.copytree(tiny_folder, tmp_path / "base")
    plain = copy.deepcopy(tokenizer)
    plain.chat_template = None
    (base / "chat_template.jinja").unlink(missing_ok=True)
    plain.save_pretrained(base)
    study = Study(Setup(model=tiny_folder, second_model=str(base), chat=True, texts=1, tokens=3), tmp_path / "cache")
    with pytest.raises(BREWError, match="base has no chat template.*--second-model"):
        BY_NAME["second_model"](study)
    assert not list((tmp_path / "cache").rglob("*.json"))


def test_the_report_does_not_call_the_built_in_passages_human(tmp_path):
    row = {"false_positives": 0, "human_texts": 12, "human_ms": 1.0}
    write_report(
        tmp_path, {"data": "builtin", "texts": 1}, {"x": Table("", "", [row], ("false_positives",), ("human_ms",))}
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ("a language model wrote" in page, "human" in page) == (True, False)


@pytest.mark.skipif(not translation.is_installed(), reason=translation.HOW_TO_GET)
def test_translation_there_and_back_keeps_texts_apart(passages):
    translation.translate_ahead(passages[:2])
    for text in passages[:2]:
        words, back = set(text.split()), set(translation.RoundTripEditor().edit(text).split())
        assert 0.4 < len(words & back) / len(words) < 0.95
