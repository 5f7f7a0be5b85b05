"""Every table's columns are declared, with units and UCDs that other programs understand."""

import importlib
import pkgutil

import pytest
from astropy import units
from astropy.io.votable.ucd import check_ucd

import hisadask
from hisadask.measurement.schema import Schema

PACKAGES = ("measurement", "results", "science", "outputs.export", "api")


@pytest.fixture(scope="module")
def declared():
    packages = [importlib.import_module(f"hisadask.{name}") for name in PACKAGES]
    names = [
        found.name for package in packages for found in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
    ]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    return {field for schema in values if isinstance(schema, Schema) for field in schema}


def test_units_and_ucds_are_standard(declared):
    assert len(declared) > 100
    assert [field.name for field in declared if not check_ucd(field.ucd, check_controlled_vocabulary=True)] == []
    assert all(units.Unit(field.unit) is not None and field.meaning for field in declared)


def test_each_table_has_only_declared_columns(declared, result, model_file):
    place = {"name": ["a"], "glon": [120.75], "glat": [0.0], "velocity": [-41.0]}
    tables = (
        hisadask.gas_properties(result.hisa.clouds().hisa.catalog(), distance="kinematic"),
        hisadask.census(result),
        hisadask.compare(result, result),
        hisadask.match(result, model_file),
        hisadask.probe(result, place),
    )
    for column in (column for table in tables for column in table.itercols()):
        assert column.meta.get("ucd") and column.description, column.name
