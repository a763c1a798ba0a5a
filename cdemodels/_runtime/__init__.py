"""Compilation, vector arithmetic, threads and progress: machinery with no statistics in it."""
