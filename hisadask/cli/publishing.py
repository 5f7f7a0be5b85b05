"""``hisadask export``, ``report``, ``census``, ``match``, ``compare`` and ``probe``."""

from collections import Counter
from typing import Annotated, Any

from typer import Argument, Option

from hisadask.cli import options as o
from hisadask.cli.printing import say
from hisadask.cli.science_options import Choice, GasOptions, rotation_of
from hisadask.cli.table_options import Columns, headings_by_key, saying_columns

Store = Annotated[str, Argument(metavar="STORE|DIR", help="A result, or a survey's folder.")]


@saying_columns
def export(
    store: Store,
    output: o.Folder,
    only: Annotated[str | None, Option(help="Some of cubes,maps,catalog,regions,voxels.")] = None,
    feature: Annotated[
        list[str] | None, Option(metavar="LABEL|NAME", help="Write this feature's cut-out and spectra.")
    ] = None,
    *,
    choice: Choice,
    gas: GasOptions,
    workers: o.Workers,
    overwrite: o.Overwrite = False,
) -> None:
    """Write FITS cubes and maps, catalogues, a LaTeX table and DS9 regions."""
    from hisadask.api import publishing

    products = [each.strip() for each in only.split(",")] if only else None
    paths = publishing.export(
        store,
        output,
        products=products,
        features=feature or (),
        overwrite=overwrite,
        **workers.arguments,
        **choice.with_gas(gas),
    )
    say("\n".join(map(str, paths)))


@saying_columns
def report(
    store: Store,
    output: Annotated[str, Option("--output", "-o", metavar="FILE.html", help="The page.")],
    *,
    choice: Choice,
    workers: o.Workers,
    overwrite: o.Overwrite = False,
) -> None:
    """Write one self-contained HTML page on a result or a survey."""
    from hisadask.api import publishing

    say(str(publishing.report(store, output, overwrite=overwrite, **workers.arguments, **choice.arguments)))


@saying_columns
def census(
    store: Store,
    output: o.Folder,
    *,
    choice: Choice,
    gas: GasOptions,
    workers: o.Workers,
    overwrite: o.Overwrite = False,
) -> None:
    """Count and plot how common HISA is, and how large, wide and massive its features are."""
    from hisadask.api import publishing

    table = publishing.census(store, output, overwrite=overwrite, **workers.arguments, **choice.with_gas(gas))
    say_census(table, output)


def say_census(table: Any, output: str) -> None:
    """Its totals, and where it lies."""
    along = table[table["axis"] == "glon"]
    for kind in ("voxels", "sight_lines"):
        found, bright = along[f"hisa_{kind}"].sum(), along[f"bright_{kind}"].sum()
        say(f"{found:,} of {bright:,} bright {kind.replace('_', ' ')} have HISA ({found / max(1, bright):.2%}).")
    say(f"The table and the figures are in {output}.")


@saying_columns
def match(
    store: Store,
    output: o.Folder,
    cube: Annotated[str | None, Argument(help="A cube of any line; by default the CGPS CO file beside the HI.")] = None,
    significance: Annotated[float, Option(help="The least integral over its noise.")] = 5.0,
    window_kms: Annotated[float, Option(help="The least reach of the integral to each side.")] = 2.0,
    max_offset_kms: Annotated[float, Option(help="How far the line may lie from the feature's velocity.")] = 5.0,
    x_factor: Annotated[float | None, Option(help="N(H2) in cm-2 for each K km/s; 2e20 for 12CO.")] = None,
    t_spin: Annotated[float, Option(metavar="K", help="The spin temperature that N(HI) assumes.")] = 40.0,
    *,
    choice: Choice,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="input.KEY=VALUE", help="How to read the cube.")
    ] = None,
    workers: o.Workers,
    overwrite: o.Overwrite = False,
) -> None:
    """Find which features have emission in a cube of another line, such as CO."""
    from hisadask.api import matching

    config = o.chosen_config(None, settings)
    shares = matching.match(
        store,
        cube,
        output,
        significance=significance,
        window_kms=window_kms,
        max_offset_kms=max_offset_kms,
        x_factor=x_factor,
        gas={"t_spin": t_spin},
        config=config,
        overwrite=overwrite,
        **workers.arguments,
        **choice.arguments,
    ).meta
    say(f"{shares['covered']:,} of {shares['features']:,} features are covered, and {shares['matched']:,} are matched.")
    if shares["covered"]:
        chance = f"{shares['chance_share']:.0%}" if shares["chance_share"] >= 0 else "an unknown share"
        say(f"That is {shares['matched_share']:.0%}; chance would match {chance}.")
    say("\n".join([*shares["other_cube_assumptions"], shares["molecules"].partition(". ")[0] + "."]))
    say(f"The table is in {output}.")


@saying_columns
def compare(
    before: Store, after: Store, output: o.Folder, *, choice: Choice, workers: o.Workers, overwrite: o.Overwrite = False
) -> None:
    """Pair the features of two results as kept, new, lost, split or merged."""
    from hisadask.api import matching
    from hisadask.science.comparing import agreement_in_words

    table = matching.compare(before, after, output, overwrite=overwrite, **workers.arguments, **choice.arguments)
    say("\n".join([*table.meta["changed_parameters"], *agreement_in_words(table)]) or "The parameters are the same.")
    say(
        ", ".join(f"{count:,} {status}" for status, count in table.meta["rows"].items())
        + f"; see the page in {output}."
    )


@saying_columns
def probe(
    store: Store,
    positions: Annotated[
        str,
        Argument(metavar="LIST", help="A table of name, glon, glat, LSR velocity; perhaps radius_arcmin, width_kms."),
    ],
    output: o.Folder,
    rotation: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="For the distances, as for export; by default reid-2019.")
    ] = None,
    column: Columns = None,
    *,
    workers: o.Workers,
    overwrite: o.Overwrite = False,
) -> None:
    """Measure the absorption at a list of clouds, and say which are near and which far."""
    from hisadask.api import probing

    curve = rotation_of(["reid-2019", *(rotation or ())])
    table = probing.probe(
        store,
        positions,
        output,
        columns=headings_by_key(column),
        rotation=curve,
        overwrite=overwrite,
        **workers.arguments,
    )
    for (verdict, reason), count in Counter(table.iterrows("verdict", "reason")).most_common():
        say(f"{count:6,} {verdict}: {reason}")
    say(f"The table and the sheets of spectra are in {output}.")
