"""The experiments. Each turns a Study into a Table."""
