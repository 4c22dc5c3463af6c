"""BREW beside MarkLLM's watermarks, MPAC and Qu et al. Takes the options of `markllm-brew compare`."""

from markllm_brew.cli.scripts import experiment

if __name__ == "__main__":
    experiment("side_by_side")
