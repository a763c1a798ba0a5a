"""The saved-model format, which docs/format.md describes."""
