"""The public interface of the package as it is now, in the form in which a release's is kept."""

import dataclasses
import inspect
import math
import re

import pydantic
import typer

import hisadask
from hisadask.accessor import Hisa
from hisadask.cli.main import app
from hisadask.cluster.definition import Definition
from hisadask.measurement import flags, lines
from hisadask.outputs.figures.plots import Plots
from tests.helpers import invoke

OWNERS = {"functions": hisadask, "accessor": Hisa, "plots": Plots}
PREFIXES = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}


def calls(owner):
    """The parameters of each public member; None for one that is not called."""
    members = {name: getattr(owner, name) for name in dir(owner) if not name.startswith("_") or name == "__version__"}
    return {name: _parameters(member) for name, member in members.items()}


def commands():
    """The arguments and options of each command, and under "" those of the program itself."""
    program = typer.main.get_command(app)
    return {name: command.params for name, command in ({"": program} | program.commands).items()}


def flags_of(options):
    return [flag for option in options for flag in (*option.opts, *option.secondary_opts) if flag.startswith("-")]


def cgps_flags():
    """That command parses its own arguments, so its help tells them."""
    return sorted(set(re.findall(r"--[a-z][a-z-]+", invoke("cgps", "--help"))))


def positionals_of(options):
    """Whether each positional argument is required, and how many values it takes."""
    return [[option.required, option.nargs] for option in options if not flags_of([option])]


def defaults():
    """Those of every call, flag, parameter and key of a cluster file, by owner and name."""
    found = {"parameters": _plain(hisadask.Config().flat()), "cluster": _plain(Definition())}
    for part, owner in OWNERS.items():
        for name, parameters in calls(owner).items():
            optional = [parameter for parameter in parameters or () if parameter.default is not parameter.empty]
            found[f"{part} {name}"] = {parameter.name: _plain(parameter.default) for parameter in optional}
    for name, options in commands().items():
        optional = [option for option in options if flags_of([option]) and not option.required]
        found[f"commands {name}"] = {option.opts[0]: _plain(option.default) for option in optional}
    return {owner: values for owner, values in found.items() if values}


def flag_words():
    """All that the column ``flags`` of a catalogue can hold."""
    return [
        *flags.TRUNCATIONS.values(),
        flags.MASKED_FLAG,
        *lines.FAULTS,
        *flags.ARTEFACTS.values(),
        flags.DOUBTFUL_FLAG,
    ]


def fault_bits():
    """The flag that each bit of the cube ``faults`` raises."""
    return {words: fault.value for fault, words in flags.ARTEFACTS.items()}


def tables(result, survey):
    """The unit of each column of each kind of table. The working folder holds a release's inputs."""
    catalog = result.hisa.catalog()
    made = {
        "catalog": catalog,
        "survey catalog": survey.hisa.catalog(),
        "members": survey.hisa.members(),
        "clouds": result.hisa.clouds().hisa.catalog(),
        "survey clouds": survey.hisa.clouds().hisa.catalog(),
        "vetted": result.hisa.select(vetting="result/cube_vetting.csv").hisa.catalog(),
        "distances": hisadask.kinematic_distances(catalog),
        "gas at one distance": hisadask.gas_properties(catalog, distance_pc=2000),
        "gas at kinematic distances": hisadask.gas_properties(catalog, distance="kinematic"),
        "gas of a spin temperature": hisadask.gas_properties(catalog, t_spin=40),
        "probe": hisadask.probe(result, "places.csv", progress=False),
        "match": hisadask.match(result, "co.fits", progress=False),
        "compare": hisadask.compare(result, result.hisa.select(min_voxels=2), progress=False),
        "census": hisadask.census(result, progress=False),
    }
    return {name: units_of(table) for name, table in made.items()}


def units_of(table):
    return {name: str(table[name].unit or "") for name in table.colnames}


def described(results, survey):
    """All of it. ``results`` has one by each method, of which the paper's gives the tables."""
    kinds = results | {"survey": survey}
    return {
        **{part: _spelled(calls(owner)) for part, owner in OWNERS.items()},
        "commands": {name: " ".join(flags_of(options)) for name, options in commands().items()},
        "cgps": cgps_flags(),
        "positionals": {name: positionals_of(options) for name, options in commands().items()},
        "defaults": defaults(),
        "variables": {kind: variables_of(data) for kind, data in kinds.items()},
        "summary": {kind: " ".join(data.hisa.summary) for kind, data in kinds.items()},
        "tables": tables(results["paper"], survey),
        "flags": flag_words(),
        "fault_bits": fault_bits(),
    }


def variables_of(data):
    """The unit of each variable and coordinate."""
    return {name: data[name].attrs.get("units", "") for name in sorted(data.variables)}


def _parameters(member):
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return None
    return [parameter for name, parameter in inspect.signature(member).parameters.items() if name != "self"]


def _spelled(members):
    def spelled(parameters):
        return " ".join(PREFIXES.get(parameter.kind, "") + parameter.name for parameter in parameters)

    return {name: None if parameters is None else spelled(parameters) for name, parameters in members.items()}


def _plain(value):
    """A default as JSON would give it back. A record becomes its fields."""
    if isinstance(value, pydantic.BaseModel):
        return _plain(value.model_dump())
    if dataclasses.is_dataclass(value):
        return _plain(dataclasses.asdict(value))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    is_nan = isinstance(value, float) and math.isnan(value)
    return value if isinstance(value, str | int | float | None) and not is_nan else repr(value)
