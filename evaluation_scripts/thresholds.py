"""One, two (BREW-t2) and three matched blocks. Takes the options of `markllm-brew compare`."""

from markllm_brew.cli.scripts import experiment

if __name__ == "__main__":
    experiment("thresholds")
