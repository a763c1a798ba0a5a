import sys
from pathlib import Path

# Tables are tested as users meet them, through the designs that they give.
sys.path.append(str(Path(__file__).parents[1] / "formula"))

from design_fixtures import assert_same, frame, matrix

__all__ = ["assert_same", "frame", "matrix"]
