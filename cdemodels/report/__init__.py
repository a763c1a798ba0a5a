"""Summaries, tables and plots, made from plain labelled numbers."""
