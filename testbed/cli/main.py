"""The `testbed` command: its subcommands, and how every way of ending becomes one line and an exit status."""

import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from testbed import __version__
from testbed.cli.signals import interrupted_status, interrupting
from testbed.common.errors import TestbedError, UsageError
from testbed.common.memory import keep_freed_memory

# Each command is the function of its name in this module of testbed.cli.
COMMANDS = {
    "demo": "demo",
    "tx": "tx",
    "rx": "rx",
    "dashboard": "dashboard",
    "sweep": "sweep",
    "reproduce": "sweep",
    "estimators": "estimators",
    "waveforms": "waveforms",
    "learn": "learn",
    "info": "info",
    "recover": "recover",
    "emulate": "emulate",
    "doctor": "doctor",
    "bench": "bench",
}
RADIO_COMMANDS = ("selftest", "off", "on", "gain", "calibrate")

# The matrices are so small that more threads only slow them. The libraries read these as numpy loads.
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

# Loading numba makes so many objects that collecting at Python's own pace takes a quarter of a short run.
OBJECTS_PER_COLLECTION = 10_000


def main() -> NoReturn:
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    keep_freed_memory()
    for variable in THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a user's label may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    status = run(sys.argv[1:])
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # Python would flush it again on the way out, and complain
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()  # spares the collections on the way out
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Carry out a command line, and return its exit status."""
    try:
        with interrupting():
            command = typer.main.get_command(_application(arguments[0] if arguments else None))
            with command.make_context("testbed", list(arguments) or ["--help"]) as context:
                command.invoke(context)
            sys.stdout.flush()
    except typer.Exit as done:
        return done.exit_code
    except (KeyboardInterrupt, typer.Abort):
        return interrupted_status()
    except BrokenPipeError:  # the reader has all that it wants
        return 0
    except typer.TyperException as error:
        path = getattr(getattr(error, "ctx", None), "command_path", "testbed")
        return _fail(f"{error.format_message().rstrip('.')} (see `{path} --help`)", error.exit_code)
    except TestbedError as error:
        return _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror or error), 1)
    except MemoryError:
        return _fail("out of memory; try shorter bursts or fewer estimators", 1)
    return 0


def _fail(message: str, status: int) -> int:
    with suppress(OSError):
        print("testbed:", *message.splitlines(), file=sys.stderr)
    return status


def _application(wanted: str | None) -> typer.Typer:
    """The application with the wanted command alone, which starts sooner, or else with all of them."""
    application = _group("An over-the-air laboratory for OFDM channel estimation. Start with `testbed demo`.")
    application.callback()(_global_options)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        _add(application, name, COMMANDS[name])
    if wanted not in COMMANDS:
        radio = _group("Test a radio, switch it off or on, find its gain, or calibrate its oscillator.")
        for name in RADIO_COMMANDS:
            _add(radio, name, "radio")
        application.add_typer(radio, name="radio", short_help=radio.info.help)
    return application


def _add(group: typer.Typer, name: str, module: str) -> None:
    """The list of commands gives its whole first sentence, which a narrow terminal would otherwise cut off."""
    command = getattr(importlib.import_module(f"testbed.cli.{module}"), name)
    group.command(name, short_help=(command.__doc__ or "").partition(". ")[0].rstrip(".") + ".")(command)


def _group(summary: str) -> typer.Typer:
    settings = {"help_option_names": ["-h", "--help"], "max_content_width": 120}
    return typer.Typer(help=summary, add_completion=False, rich_markup_mode=None, context_settings=settings)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"testbed {__version__}")
        raise typer.Exit


def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass
