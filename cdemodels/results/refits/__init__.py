"""Fits of many responses on one prepared design."""
