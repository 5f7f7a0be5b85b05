"""``hisadask export`` and ``hisadask report``."""

from typing import Annotated

from typer import Argument, Option

from hisadask.cli import options as o
from hisadask.cli.printing import say

GAS = "Gas properties, added to the catalogue if a distance or a path length is given"
Store = Annotated[str, Argument(metavar="STORE|DIR", help="A result, or a survey's folder.")]


def export(
    store: Store,
    output: o.Folder,
    only: Annotated[str | None, Option(help="Some of cubes,maps,catalog,regions,voxels.")] = None,
    feature: Annotated[
        list[str] | None, Option(metavar="LABEL|NAME", help="Write this feature's cut-out and spectra.")
    ] = None,
    min_voxels: Annotated[
        int | None, Option(min=1, help="Drop smaller features from the catalogue and regions.")
    ] = None,
    distance_pc: Annotated[float | None, Option(help="Distance.", rich_help_panel=GAS)] = None,
    path_length_pc: Annotated[
        float | None, Option(help="Depth; by default the feature's width.", rich_help_panel=GAS)
    ] = None,
    p: Annotated[
        float | None, Option("--p", help="Share of the emission behind the gas; 1.", rich_help_panel=GAS)
    ] = None,
    f_n: Annotated[float | None, Option(help="Atomic share of the particles; 1.", rich_help_panel=GAS)] = None,
    t_c: Annotated[float | None, Option(help="Continuum behind the gas in K; 2.725.", rich_help_panel=GAS)] = None,
    pressure: Annotated[float | None, Option(help="P/k in K cm-3; 4000.", rich_help_panel=GAS)] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write FITS cubes and maps, catalogues and DS9 regions."""
    from hisadask.api import publishing

    given = {
        "distance_pc": distance_pc,
        "path_length_pc": path_length_pc,
        "p": p,
        "f_n": f_n,
        "t_c": t_c,
        "pressure": pressure,
    }
    gas = {key: value for key, value in given.items() if value is not None}
    products = [each.strip() for each in only.split(",")] if only else None
    paths = publishing.export(
        store, output, products=products, features=feature or (), min_voxels=min_voxels, gas=gas, overwrite=overwrite
    )
    say("\n".join(map(str, paths)))


def report(
    store: Store,
    output: Annotated[str, Option("--output", "-o", metavar="FILE.html", help="The page.")],
    overwrite: o.Overwrite = False,
) -> None:
    """Write one self-contained HTML page on a result or a survey."""
    from hisadask.api import publishing

    say(str(publishing.report(store, output, overwrite=overwrite)))
