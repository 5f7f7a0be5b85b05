"""``hisadask inspect``, ``explain``, ``verify``, ``status`` and ``config``: commands that change nothing."""

import json
from typing import Annotated

import typer

from hisadask.cli import options as o
from hisadask.cli.printing import say
from hisadask.errors import HisaError

MOST_FAULTS = 10


def inspect(
    cube: Annotated[str, typer.Argument(help="A FITS cube or a Zarr store.")],
    config: o.ConfigFile = None,
    settings: o.Settings = None,
    method: o.Method = None,
    velocity_range: o.VelocityRange = None,
    region: o.Region = None,
    ignore_channels: o.IgnoreChannels = None,
    weight: o.Weight = None,
    rms: o.Rms = None,
    continuum: o.Continuum = None,
) -> None:
    """Show what is understood of a cube, its noise, and what a run needs."""
    chosen = o.chosen_config(config, settings, None, velocity_range, region, ignore_channels, method)
    from hisadask.pipeline.planning import inspection
    from hisadask.pipeline.planning.plan import Options, Request

    say(str(inspection.inspect(Request(cube, weight, continuum, rms=rms), Options(chosen))))


def explain(
    store: Annotated[str, typer.Argument(metavar="STORE|DIR", help="A result, or a survey's folder.")],
    at: Annotated[tuple[float, float, float], typer.Option(metavar="GLON GLAT VELOCITY", help="In degrees and km/s.")],
    output: Annotated[str | None, typer.Option("--output", "-o", metavar="FILE.png", help="Draw it too.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Say why the nearest voxel is HISA, or why not."""
    from hisadask.api.opening import open_one
    from hisadask.outputs.figures.canvas import save

    result = open_one(store)
    say(str(result.hisa.explain(*at)))
    if output:
        say(str(save(result.hisa.plot.why(*at), output, overwrite)))


def verify(path: Annotated[str, typer.Argument(metavar="STORE|DIR", help="A store, or an output folder.")]) -> None:
    """Check every chunk against its checksum. The exit status is 0 only if all is whole."""
    from hisadask.api import verifying
    from hisadask.io.store.results import FORMAT_KEY, sealed_attributes

    faults = verifying.verify(path)
    for store, found in faults.items():
        is_old = not found and (sealed_attributes(store) or {}).get(FORMAT_KEY) == 1
        whole = "whole in form; format 1 has no checksums" if is_old else "whole"
        say(f"{store}: {'NOT WHOLE' if found else whole}")
        unlisted = [f"and {len(found) - MOST_FAULTS} more"] if len(found) > MOST_FAULTS else []
        for fault in found[:MOST_FAULTS] + unlisted:
            say(f"  {fault}")
    if any(faults.values()):
        raise HisaError("not all is whole; the command that made a store makes it again")


def status(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="An output folder.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show how far the runs in a folder have got."""
    from rich.console import Console

    from hisadask.cluster.progress import status_table
    from hisadask.cluster.scheduling.board import read_status
    from hisadask.cluster.status_text import what_was_saved

    snapshot = read_status(folder)
    if as_json:
        say(json.dumps(snapshot))
        return
    say(f"{snapshot['folder']}: {snapshot['state']}")
    console = Console()
    console.width = console.width if console.is_terminal else 160
    console.print(status_table(snapshot))
    for mosaic in (each for each in snapshot["mosaics"] if each["error"]):
        say(f"{mosaic['stem']} failed: {mosaic['error']}")
    if saved := what_was_saved(snapshot):
        say(saved)


def config(config: o.ConfigFile = None, settings: o.Settings = None) -> None:
    """Print every parameter as commented TOML."""
    say(o.chosen_config(config, settings).to_toml().rstrip())
