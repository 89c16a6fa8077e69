"""Names for new files that the user has not named."""

import glob
from itertools import count
from pathlib import Path


def unused_path(folder: Path, stem: str, suffix: str, any_suffix: bool = False) -> Path:
    """The first of `stem`, `stem-2`, ... that is free. `any_suffix` is for a recording, which is several files."""
    stems = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
    ending = ".*" if any_suffix else suffix
    return folder / (next(each for each in stems if not any(folder.glob(glob.escape(each) + ending))) + suffix)
