"""The watermarks and detectors that appear in the tables."""

from typing import Any

from markllm_brew.evaluation.baselines.qu import count_tokens
from markllm_brew.evaluation.methods import Method
from markllm_brew.evaluation.study import Study

Strength = float | str  # a delta, or "hard"

COMPARED_BITS = 20  # the size of Qu et al.'s headline result
_BOUNDED = "p ≤ 1e-4"


def strengths(study: Study) -> list[Strength]:
    return [*study.setup.deltas, "hard"]


def _embedding(delta: Strength, bits: int) -> dict[str, Any]:
    return {"payload_bits": bits, **({"scheme": "hard"} if delta == "hard" else {"delta": delta})}


def align(delta: Strength, bits: int = 6, **config: Any) -> Method:
    return Method("BREW align", "BREW", _embedding(delta, bits) | config, _BOUNDED)


def context(delta: Strength, bits: int = 6) -> Method:
    return Method("BREW context (our extension)", "BREW", _embedding(delta, bits) | {"placement": "context"}, _BOUNDED)


def unbiased(bits: int = 32, *, is_weighed: bool = False) -> Method:
    config = {"scheme": "unbiased", "payload_bits": bits, "max_fpr": 1e-6}
    rule = "p ≤ 1e-6, with the model" if is_weighed else "p ≤ 1e-6"
    return Method("BREW unbiased (our extension)", "BREW", config, rule, is_weighed=is_weighed)


def window(delta: Strength, bits: int = 6) -> Method:
    return Method("BREW window", "BREW", _embedding(delta, bits) | {"detector": "window"}, _BOUNDED)


def paper_rule(
    delta: Strength, *, shift: int = 5, matches: int = 1, bits: int = 6, blind: bool = False, **config: Any
) -> Method:
    """The window detector under the paper's rule. Its tables are those of a detector that knows the payload."""
    config = {"detector": "window", **_embedding(delta, bits), "max_shift": shift, "min_matches": matches, **config}
    rule = f"{matches} match{'es' * (matches > 1)}, s_max {shift}, {'blind' if blind else 'known payload'}"
    return Method(f"BREW {config['detector']}", "BREW", config, rule, is_told_payload=not blind)


def any_codeword(delta: Strength, *, shift: int) -> Method:
    return paper_rule(delta, shift=shift, blind=True, detector="any_codeword")


def mpac(delta: float, bits: int = COMPARED_BITS) -> Method:
    return Method("MPAC", "MPAC", {"delta": delta, "payload_bits": bits}, "z > 4")


def qu(study: Study, delta: float) -> Method:
    counts = count_tokens(study.tokenizer, study.dataset.natural_texts)
    config = {"delta": delta, "payload_bits": COMPARED_BITS, "token_counts": counts}
    return Method("Qu et al.", "Qu", config, "RS decodes")


def from_markllm(study: Study, delta: float) -> list[Method]:
    """MarkLLM's own watermarks with their default configs, at this delta where they have one."""
    methods = []
    for name in study.setup.watermarks:
        defaults = Method(name, name).full_config()
        rule = f"z > {defaults['z_threshold']:g}" if "z_threshold" in defaults else "own"
        methods.append(Method(name, name, {"delta": delta} if "delta" in defaults else {}, rule))
    return methods


def at_equal_payload(study: Study, delta: float) -> list[Method]:
    return [align(delta, COMPARED_BITS), context(delta, COMPARED_BITS), mpac(delta), qu(study, delta)]


def everyone(study: Study) -> list[Method]:
    """Every watermark at delta 3, and those with 20 bits at each of the setup's rival deltas."""
    methods = [*from_markllm(study, 3.0), window(3.0), align(3.0), context(3.0), mpac(3.0, 6)]
    return methods + [method for delta in study.setup.rival_deltas for method in at_equal_payload(study, delta)]


def weavemark(bits: int) -> Method:
    """Without presence layers, which is its strongest form. It then has no verdict, and always names a payload."""
    return Method("WeaveMark", "WeaveMark", {"payload_bits": bits, "z_threshold": 0}, "best guess")


def weavemark_with_verdict(bits: int) -> Method:
    return Method(
        "WeaveMark with 2 presence layers", "WeaveMark", {"payload_bits": bits, "presence_layers": 2}, "z > 4"
    )


def biased(delta: float, bits: int = 32) -> list[Method]:
    return [align(delta, bits), context(delta, bits)]


def with_fewer_bits(study: Study) -> list[Method]:
    """The rivals that cannot hold 32 bits, with as many as they can, and the unbiased scheme with at least as many."""
    most = min(len(study.tokenizer).bit_length() - 1, 16)
    bricks = Method("Three Bricks", "ThreeBricks", {"payload_bits": most}, "p ≤ 1e-6")
    return [unbiased(16), bricks, Method("SynthID-Text", "SynthIDText", {}, "z > 4")]


def for_chat() -> list[Method]:
    """Those with 32 bits, less WeaveMark's weaker form."""
    sweep = [placement(delta, 32) for placement in (align, context) for delta in (2.0, 3.0, 6.0)]
    return [unbiased(32), *sweep, weavemark(32)]


def strongest(study: Study) -> list[Method]:
    return [*for_chat(), weavemark_with_verdict(32), *with_fewer_bits(study)]
