"""`testbed estimators`"""

import shutil
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import options

if TYPE_CHECKING:
    from testbed.estimators.registry import Estimator

INDENT = 21
USAGE = (
    "An estimator is a start and then any refiners, each with its options: -e csc+pd, -e ls-dft+pd:window=50,every=25.",
    "`testbed estimators NAME` explains the options.",
)


def estimators(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Explain these, such as pd or beam+em.")
    ] = None,
    plugins: options.Plugins = None,
) -> None:
    """List the estimators, with what each needs, its options and its source."""
    from testbed.common.errors import UsageError
    from testbed.estimators.builtin import FAMILIES, MODULES
    from testbed.estimators.chain import split_steps
    from testbed.estimators.plugins import load_plugin
    from testbed.estimators.registry import estimator_names, find_estimator

    for path in plugins or ():
        load_plugin(path)
    added = [name for name in estimator_names() if name not in MODULES]
    if plugins and not added:
        raise UsageError(f'{plugins[0]} defines no estimator; put @testbed.estimator("my-method") above its function')
    if names:
        methods = [find_estimator(step.partition(":")[0].strip().lower()) for n in names for step in split_steps(n)]
        print(*("\n".join(_describe(method, in_full=True)) for method in methods), sep="\n\n")
        return
    for title, family in {**FAMILIES, "From plug-ins": added}.items():
        if family:
            lines = (line for name in family for line in _describe(find_estimator(name), in_full=False))
            print(f"{title}:", *lines, "", sep="\n")
    print(*USAGE, sep="\n")


def _describe(method: "Estimator", in_full: bool) -> Iterator[str]:

    yield _wrap(f"  {method.name} ".ljust(INDENT), method.summary or "No summary")
    facts = {"needs": "; ".join(need.text for need in method.needs)}
    if in_full or not method.is_built_in:
        facts = {"kind": "blind start" if method.blind else method.kind, **facts}
    if not in_full:
        facts["options"] = ", ".join(f"{key}={option.default_text}" for key, option in method.options.items())
    facts["source"] = method.source
    yield from (_wrap(" " * INDENT + f"{label}:".ljust(9), fact) for label, fact in facts.items() if fact)
    for key, option in method.options.items() if in_full else ():
        text = f"{option.help} ({option.allowed})" if option.help else option.allowed
        yield _wrap(f"    {key}={option.default_text} ".ljust(INDENT), text)


def _wrap(label: str, text: str) -> str:
    width = max(shutil.get_terminal_size((120, 24)).columns, 60)
    return textwrap.fill(text, width, initial_indent=label, subsequent_indent=" " * len(label), break_on_hyphens=False)
