"""What wrote the folder format_1: `python -m tests.runs.write_format_1 NEW_FOLDER`.

That folder stands for the runs that users have kept, so never write it again. A new format gets a
new folder beside it.
"""

import sys
from pathlib import Path

import seqstan
from seqstan.simulation import ledger
from tests.runs.children import skip_reports
from tests.runs.specs import COUNTS

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    skip_reports()
    ledger.KEPT_FITS_PER_ANALYSIS = 1
    seqstan.design(COUNTS, {"simulation.method": "surrogate"}, out=folder, jobs=1)
    (folder / ".lock").unlink(missing_ok=True)
