"""Writes results as JSON, CSV, Markdown and one self-contained HTML page."""
