"""Payloads of 20 to 64 bits. Takes the options of `markllm-brew compare`."""

from markllm_brew.cli.scripts import experiment

if __name__ == "__main__":
    experiment("long_payloads")
