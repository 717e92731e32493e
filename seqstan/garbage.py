"""Python's garbage collection, in the processes that are seqstan's own: its command and workers."""

import atexit
import gc

_OBJECTS_BETWEEN_COLLECTIONS = 10_000


def collect_seldom() -> None:
    """Have Python look for unused objects less often, for the rest of this process."""
    # Each search also goes through the imported libraries' objects, which never become unused.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # which spares the last scans, as the process ends
