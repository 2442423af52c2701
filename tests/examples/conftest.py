"""The gallery's scripts find their neighbours, as they do when run from a shell."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "examples" / "gallery"))
