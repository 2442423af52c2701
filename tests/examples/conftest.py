"""The scripts find their neighbours, as they do when run from a shell."""

import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"
sys.path.extend([str(EXAMPLES), str(EXAMPLES / "gallery")])
