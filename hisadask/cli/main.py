"""The ``hisadask`` command: its subcommands, and how errors reach the user."""

import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

from hisadask.cli import evaluating, inspecting, modelling, publishing, running
from hisadask.cli.option_groups import with_option_groups
from hisadask.cli.printing import say
from hisadask.errors import HisaError
from hisadask.version import __version__

INTERRUPTED = 130

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def cgps(context: typer.Context) -> None:
    """Run the 36 mosaics of the CGPS, merge them, and write the table, the census and the report."""
    from hisadask.cli.cgps import main as run_recipe

    raise typer.Exit(run_recipe(context.args))


GROUPS: dict[str, list[Callable[..., None]]] = {
    "Begin": [modelling.demo, inspecting.inspect, inspecting.config],
    "Find the absorption": [running.run, running.survey, cgps, inspecting.status],
    "From a result to a table": [
        publishing.report,
        publishing.export,
        publishing.census,
        publishing.match,
        publishing.probe,
    ],
    "Check a result": [inspecting.explain, publishing.compare, running.rate, inspecting.verify],
    "Test on models": [modelling.model, evaluating.evaluate],
}
OWN_PARSER = {"allow_extra_args": True, "ignore_unknown_options": True, "help_option_names": []}
for _task, _commands in GROUPS.items():
    for _command in _commands:
        _settings = OWN_PARSER if _command is cgps else None
        app.command(rich_help_panel=_task, context_settings=_settings)(with_option_groups(_command))


def _show_version(asked: bool) -> None:
    if asked:
        say(f"hisadask {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show tracebacks; it may stand anywhere.")] = False,
) -> None:
    """Find HI self-absorption in 21 cm cubes: by the method of Gibson et al. 2005, or with --method deep by
    neural networks."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"hisadask: warning: {message}", error=True)


def main() -> None:
    """Run the command line."""
    debug = "--debug" in sys.argv
    gc.set_threshold(200_000)  # importing and compiling make many objects and little garbage
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cores belong to the workers
    if not debug:
        logging.disable()  # Dask logs tracebacks for faults that we report in a line
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's warning is a Ctrl-C
    if not debug:
        warnings.showwarning = _show_warning
    try:
        app([each for each in sys.argv[1:] if each != "--debug"], "hisadask")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            say("hisadask: interrupted; give the same command again to resume", error=True)
        raise
    except Exception as error:
        if debug:
            raise
        if isinstance(error, OSError) and error.filename:
            say(f"hisadask: error: {error.filename}: {error.strerror}", error=True)
        elif isinstance(error, HisaError):
            say(f"hisadask: error: {error}", error=True)
        else:
            say(f"hisadask: error: {type(error).__name__}: {error} (--debug shows where)", error=True)
        sys.exit(1)
    finally:
        gc.freeze()  # or leaving would walk through them all
