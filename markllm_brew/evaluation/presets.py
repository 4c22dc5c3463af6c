"""The size and setting of a comparison. It imports nothing heavy, so that `--help` can read it."""

from dataclasses import dataclass

EXPERIMENTS = (
    "tradeoff",
    "whole_answers",
    "greedy",
    "lengths",
    "second_model",
    "side_by_side",
    "edits",
    "long_payloads",
    "splices",
    "authors",
    "quality",
    "unbiased",
    "unbiased_quality",
    "no_attack",
    "bit_errors",
    "codes",
    "synonyms",
    "paraphrase",
    "ablation",
    "sweeps",
    "thresholds",
    "exact_match",
    "timing",
)


@dataclass(frozen=True)
class Setup:
    model: str = "smollm2"
    data: str = "builtin"
    experiments: tuple[str, ...] = EXPERIMENTS
    texts: int = 200
    tokens: int = 200
    long_tokens: int = 500
    deltas: tuple[float, ...] = (1.5, 2.0, 3.0, 6.0)
    rival_deltas: tuple[float, ...] = (3.0, 6.0)
    watermarks: tuple[str, ...] = ("KGW", "Unigram")
    rivals_at_long_tokens: bool = False
    target_fpr: float = 0.01
    paraphraser: str | None = None
    judge: str | None = None
    encoder: str = "minilm"
    device: str = "cpu"
    dtype: str | None = None
    batch_size: int = 100
    seed: int = 0
    second_model: str = "gemma3"
    temperature: float | None = None  # None, like the next three, leaves it to the experiment
    top_k: int | None = None
    top_p: float | None = None
    no_repeat_ngram_size: int | None = None
    chat: bool = False
    chat_prompts: str | None = None

    @property
    def has_own_sampling(self) -> bool:
        chosen = (self.temperature, self.top_k, self.top_p, self.no_repeat_ngram_size, self.chat_prompts)
        return self.chat or any(each is not None for each in chosen)


PRESETS = {
    "quick": Setup(experiments=("side_by_side", "quality", "timing"), texts=12, deltas=(3.0,), rival_deltas=(3.0,)),
    "full": Setup(),
    "paper": Setup(
        model="facebook/opt-1.3b", rival_deltas=(1.5, 2.0, 3.0, 6.0), rivals_at_long_tokens=True, batch_size=25
    ),
}
