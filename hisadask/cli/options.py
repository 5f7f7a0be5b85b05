"""Options that several commands share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from hisadask.api.execution import Compute
    from hisadask.config import Config

CLUSTER, METHOD = "Cluster", "Parameters"

Folder = Annotated[str, Option("--output", "-o", metavar="DIR", help="Output folder.")]
LocalWorkers = Annotated[
    int | None,
    Option(min=1, metavar="N", help="Start N local workers; by default one a core.", rich_help_panel=CLUSTER),
]
Tile = Annotated[int | None, Option(min=1, metavar="PIXELS", help="Side of a spatial tile.", rich_help_panel=CLUSTER)]
Slab = Annotated[
    int | None, Option(min=1, metavar="CHANNELS", help="Depth of a slab of maps.", rich_help_panel=CLUSTER)
]
InFlight = Annotated[
    int | None, Option(min=1, metavar="N", help="Cubes in work at once; bounds scratch disk.", rich_help_panel=CLUSTER)
]
Performance = Annotated[
    str | None, Option(metavar="FILE.html", help="Write Dask's performance report.", rich_help_panel=CLUSTER)
]
ConfigFile = Annotated[
    str | None, Option("--config", metavar="FILE.toml", help="Parameters; see hisadask config.", rich_help_panel=METHOD)
]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Change one parameter.", rich_help_panel=METHOD)
]
Method = Annotated[
    str | None,
    Option(
        metavar="paper|deep", help="The paper's method, which is the default, or the network.", rich_help_panel=METHOD
    ),
]
Passes = Annotated[int | None, Option(metavar="N", help="Number of passes; by default 3.", rich_help_panel=METHOD)]
VelocityRange = Annotated[
    tuple[float, float] | None, Option(metavar="LOW HIGH", help="Read only these km/s.", rich_help_panel=METHOD)
]
Region = Annotated[
    tuple[float, float, float, float] | None,
    Option(metavar="L1 L2 B1 B2", help="Read only this box, in degrees.", rich_help_panel=METHOD),
]
IgnoreChannels = Annotated[
    str | None, Option(metavar="1-18,272", help="Channels to blank, from 1.", rich_help_panel=METHOD)
]
Weight = Annotated[str | None, Option(metavar="FITS", help="Weight or primary-beam map or cube, of any scale.")]
Rms = Annotated[str | None, Option(metavar="FITS", help="Noise map or cube, in place of a weight.")]
Continuum = Annotated[str | None, Option(metavar="FITS", help="Continuum map.")]
Reliability = Annotated[str | None, Option(metavar="FILE", help="A reliability table from hisadask evaluate.")]
Verbose = Annotated[bool, Option("--verbose", "-v", help="Print every stage and assumption, as the log has them.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier output.")]
Seed = Annotated[int, Option(min=0, help="Seed of the (first) model.")]
Kind = Annotated[
    str,
    Option(
        help="paper, physical, fluid, cloudlets, cgps, synthesis, weighted, turbulent, peak, pucks, filaments, "
        "continuum, artefacts or null; join them with +."
    ),
]
Profiles = Annotated[str | None, Option(metavar="CUBE|CSV", help="Build the emission from these real line profiles.")]
Simulation = Annotated[
    str | None, Option(metavar="NPZ|HDF5", help="Build the sky from this box of density, velocity and temperature.")
]
Size = Annotated[
    tuple[int, int, int] | None, Option(metavar="NX NY NV", help="Pixels and channels; by default 512 512 128.")
]


@dataclass(frozen=True)
class Workers:
    """Who does the work."""

    workers: LocalWorkers = None
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Join a running Dask scheduler.", rich_help_panel=CLUSTER)
    ] = None
    cluster: Annotated[
        str | None, Option(metavar="FILE", help="Use the cluster that a TOML file defines.", rich_help_panel=CLUSTER)
    ] = None

    def compute(self, **shown: Any) -> "Compute":
        """With any other fields of a ``Compute``."""
        from hisadask.api.execution import Compute

        return Compute.of(self.workers, self.scheduler, self.cluster, **shown)

    @property
    def arguments(self) -> dict[str, Any]:
        """As the functions on a result take them."""
        return {"client": self.compute()}


def chosen_config(
    path: str | None,
    settings: list[str] | None,
    passes: int | None = None,
    velocity_range: tuple[float, ...] | None = None,
    region: tuple[float, ...] | None = None,
    ignore_channels: str | None = None,
    method: str | None = None,
) -> "Config":
    """The defaults, then the file, then --set, then the options that stand for one parameter."""
    from hisadask.config import load_config

    named = {
        "method": method,
        "passes": passes,
        "input.velocity_range_kms": velocity_range,
        "input.region_deg": region,
        "input.ignore_channels": ignore_channels,
    }
    return load_config(path, settings or ()).updated(
        {key: value for key, value in named.items() if value is not None}, "the command line"
    )
