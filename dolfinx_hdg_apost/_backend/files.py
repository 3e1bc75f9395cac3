"""Files that appear whole or not at all: they are written in a draft folder, and then renamed."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """Yield a new folder in `parent` with the same permissions, and remove what is left of it."""
    folder = Path(tempfile.mkdtemp(prefix=".draft-", dir=parent))
    try:
        shutil.copymode(parent, folder)
        yield folder
    finally:
        for _ in range(4):  # After a failure, a library's threads may still be creating files.
            shutil.rmtree(folder, ignore_errors=True)
