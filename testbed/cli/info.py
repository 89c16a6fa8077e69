"""`testbed info`: what is understood of a recording."""

from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import options
from testbed.common.errors import UsageError

if TYPE_CHECKING:
    from testbed.link.flags import FileFlags


@options.with_flags(options.FILE_FLAGS)
def info(
    file: Annotated[str, typer.Argument(help="A recording, of any kind that rx reads.", show_default=False)],
    *,
    flags: "FileFlags",
) -> None:
    """Show what is understood of a recording: its type, rate, length, level and spectrum."""
    from testbed.iq.facts import facts_of
    from testbed.iq.open import is_file, open_stored
    from testbed.link.flags import source_options

    if not is_file(file):
        raise UsageError(f"{file} is live, and info reads only files; record it first with rx --record")
    with open_stored(file, source_options(flags)) as source:
        facts = facts_of(source)
    width = max(len(label) for label, _ in facts)
    for label, text in facts:
        print(f"{label:<{width}}  {text}")
