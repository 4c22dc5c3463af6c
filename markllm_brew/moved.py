"""Keeps modules importable under the names they had in a release, for programs and pickles that use those."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_NAMES = {
    f"markllm_brew.{old}": f"markllm_brew.{new}"
    for old, new in {
        "assets": "integrations.assets",
        "batch": "integrations.batch",
        "cli.records": "text.records",
        "detection.pairs": "detection.context.pairs",
        "evaluation.cpu_attention": "evaluation.cpu",
        "evaluation.wordnet": "integrations.wordnet",
        "models": "integrations.models",
        "planning": "evaluation.planning",
        "position": "integrations.position",
        "prompts": "integrations.prompts",
        "readings": "text.readings",
        "textfiles": "text.files",
        "tokenizing": "text.tokenizing",
    }.items()
}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_NEW_NAMES[module.__name__])


def keep_old_names() -> None:
    if not any(isinstance(finder, _OldNames) for finder in sys.meta_path):
        sys.meta_path.append(_OldNames())
