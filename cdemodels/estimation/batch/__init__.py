"""Fits many responses, and many starts for each, on one small design at once.

A small model's time goes to Python and not to arithmetic. Here every array has a first axis that
runs over a *batch* of problems, so that they all share that overhead.
"""
