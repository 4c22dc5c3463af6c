"""The detector for context placement."""

from markllm_brew.detection.context.detector import ContextDetector

__all__ = ["ContextDetector"]
