"""The watermark format and its mathematics: numpy only, no torch and no MarkLLM."""
