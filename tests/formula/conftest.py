from design_fixtures import assert_same, frame, matrix

__all__ = ["assert_same", "frame", "matrix"]
