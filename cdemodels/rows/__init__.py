"""Arranging the rows, and passing over them."""
