"""The codes that were tried for long payloads."""

from markllm_brew.cli.scripts import code_choice

if __name__ == "__main__":
    code_choice()
