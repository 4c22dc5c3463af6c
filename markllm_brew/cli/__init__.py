"""The `markllm-brew` command. A module loads heavy libraries only when its command runs."""
