"""Where the outside data is. It states no licence, so it is read in place and never copied."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("LINECAL_TEST_DATA", ROOT.parent / "shared" / "data"))
