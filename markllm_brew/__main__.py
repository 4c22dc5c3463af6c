"""`python -m markllm_brew` is the `markllm-brew` command."""

import sys

from markllm_brew.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
