"""Exact recovery from chat answers that run until the model ends them."""

from markllm_brew.cli.scripts import experiment

if __name__ == "__main__":
    experiment("whole_answers")
