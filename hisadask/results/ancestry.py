"""What a row that is measured again inherits from the row that held its voxels before, since no cube shows it.

That is its name, its marks, the feature that it is a cloud of, whether the cut on T_U ended it, and whether it has lost
voxels. A Dataset also carries these by label in its attributes, for the sake of a copy in a file.
"""

import base64
import json
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from hisadask.io.store.catalog import read_table_group
from hisadask.io.store.checksums import Manifest
from hisadask.measurement import flags
from hisadask.measurement.catalog import names
from hisadask.measurement.columns import CATALOG, OF_CLOUDS, OF_SURVEYS, OF_VETTING, ROWS, in_order
from hisadask.measurement.statistics import BLANK, CUT, EDGE, Partial

FLAGS_KEY, ANCESTRY_KEY = "feature_flags", "feature_ancestry"
TOUCHES = {"touches_edge": EDGE, "touches_blank": BLANK, "touches_t_crit": CUT}
LEAST_NAMED_VOXELS = 10
"""A smaller row may get another letter after its name in a copy."""


class Ancestors(NamedTuple):
    """Earlier rows, by rising label; and for each new row the first and the last that held its voxels, or -1."""

    known: Table
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def by_voxel(cls, known: Table, sums: Partial) -> "Ancestors":
        """From sums that have the earlier label of each voxel."""
        return cls(known, _rows_of(known, sums["parent_min"]), _rows_of(known, sums["parent_max"]))

    @classmethod
    def by_label(cls, table: Table, attributes: Mapping[str, Any]) -> "Ancestors":
        """From attributes. If any row has grown, labels were changed, and only rows of their old size are known."""
        known = _unpacked(attributes, table)
        row = np.arange(len(table))
        if (table["n_voxels"].data > known["n_voxels"].data).any():
            row[table["n_voxels"].data != known["n_voxels"].data] = -1
        return cls(known, row, row)

    def of_first(self, name: str) -> np.ndarray:
        """A column's value in each row's first ancestor; blank if it has none."""
        return np.append(self.known[name].data, ROWS[name].blank)[self.first]

    def of_last(self, name: str) -> np.ndarray:
        """The same in its last."""
        return self._replace(first=self.last).of_first(name)


def with_marks(table: Table, ancestors: Ancestors) -> Table:
    """Some new rows with their ancestors' marks and parents, where those agree, and their flag of the cut on T_U."""
    table["touches_t_crit"] |= ancestors.of_first("touches_t_crit") | ancestors.of_last("touches_t_crit")
    for field in (field for field in (*OF_CLOUDS, *OF_VETTING) if field.name in ancestors.known.colnames):
        first, last = ancestors.of_first(field.name), ancestors.of_last(field.name)
        table[field.name] = field.column(np.where(first == last, first, field.blank))
    CATALOG.put(table, flags=flags.renewed(table))
    return table


def as_parts(table: Table, ancestors: Ancestors, keeps_names: bool) -> Table:
    """Some new rows with all that they inherit. One that has its ancestor's label is a *part*: what is left of that."""
    is_child = (ancestors.first == ancestors.last) & (ancestors.first >= 0)
    is_part = is_child & (ancestors.of_first("label") == table["label"].data)
    _flag_cut_parts(table, ancestors, is_child, is_part)
    _name(table, np.where(is_part, ancestors.of_first("name"), ""), keeps_names)
    if is_part.all():
        table.meta = dict(ancestors.known.meta) | table.meta
        of_survey = (name for name in OF_SURVEYS.names if name in ancestors.known.colnames)
        OF_SURVEYS.put(table, **{name: ancestors.of_first(name) for name in of_survey})
    return in_order(with_marks(table, ancestors))


def _flag_cut_parts(table: Table, ancestors: Ancestors, is_child: np.ndarray, is_part: np.ndarray) -> None:
    """Voxels that went to another label are still there, so a feature that was only split is not cut."""
    left = np.bincount(ancestors.first[is_child], table["n_voxels"].data[is_child], len(ancestors.known) + 1)
    is_cut = is_part & (left[ancestors.first] < ancestors.of_first("n_voxels"))
    table["touches_edge"] |= is_cut
    table["touches_blank"] &= ~is_cut | ancestors.of_first("touches_blank")  # a mask leaves blanks, which are that edge
    if is_cut.any():
        table.meta["cut_features"] = f"{is_cut.sum()} features are measured on just the part that a slice or mask left"


def _name(table: Table, old: np.ndarray, keeps_names: bool) -> None:
    """A row keeps its ``old`` name if it ``keeps_names``, or else if the name still fits its place."""
    kept = old if keeps_names else np.full(len(table), "")
    renamed, given = table[kept == ""], kept.astype(object)
    place = renamed["glon"].data, renamed["glat"].data, renamed["velocity"].data
    given[kept == ""] = names(*place, kept=old[kept == ""].tolist(), taken=kept.tolist())
    CATALOG.put(table, name=given)


def ancestry_attributes(catalog: Table) -> dict[str, str]:
    """Those of a Dataset that has this catalogue."""
    label, facts = catalog["label"].data, dict[str, Any]()
    if "parent" in catalog.colnames:
        facts["parents"] = _packed(label, catalog["parent"].data, "<i4")
    if "vetting" in catalog.colnames:
        marked = catalog[catalog["vetting"] != ""]
        facts["marks"] = {str(key): mark for key, *mark in marked.iterrows("label", *OF_VETTING.names)}
    large = catalog["label", "name"][catalog["n_voxels"] >= LEAST_NAMED_VOXELS]
    facts["lettered"] = {str(key): name for key, name in large.iterrows() if name[-1].isalpha()}
    return {FLAGS_KEY: packed_flags(catalog)} | _sizes_attribute(catalog, **facts)


def stored_ancestry(manifest: Manifest) -> dict[str, str]:
    """Those of a sealed store, which holds at most the flags among its attributes."""
    flag_columns = () if FLAGS_KEY in manifest.attributes else TOUCHES
    rows = read_table_group(f"{manifest.store}/catalog", ("label", "n_voxels", *flag_columns), manifest)
    return {FLAGS_KEY: manifest.attributes.get(FLAGS_KEY) or packed_flags(rows)} | _sizes_attribute(rows)


def _sizes_attribute(catalog: Table, **facts: Any) -> dict[str, str]:
    """The attribute ``feature_ancestry``, which has at least the number of voxels of each label."""
    sizes = _packed(catalog["label"].data, catalog["n_voxels"].data, "<u4", level=1)
    return {ANCESTRY_KEY: json.dumps({"sizes": sizes, **facts})}


def packed_flags(catalog: Table) -> str:
    """The ``touches_`` flags of a catalogue, for the attribute ``feature_flags``."""
    bits = np.sum([catalog[name] * bit for name, bit in TOUCHES.items()], axis=0)
    return _packed(np.asarray(catalog["label"]), bits, "u1")


def stored_flags(store: str, attributes: Mapping[str, Any]) -> str:
    """Those of a finished store's features. One of format 1 has them only in its catalogue."""
    if FLAGS_KEY in attributes:
        return attributes[FLAGS_KEY]
    return packed_flags(read_table_group(f"{store}/catalog", ("label", *TOUCHES)))


def unpacked_at(text: str, labels: np.ndarray, dtype: str = "u1") -> np.ndarray:
    """The numbers that were packed for some labels; 0 for any other."""
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype).take(labels, mode="clip")


def _packed(labels: np.ndarray, values: np.ndarray, dtype: str, level: int = -1) -> str:
    by_label = np.zeros(np.max(labels, initial=0) + 2, dtype)
    by_label[labels] = values
    return base64.b64encode(zlib.compress(by_label.tobytes(), level)).decode()


def _unpacked(attributes: Mapping[str, Any], table: Table) -> Table:
    """What some attributes say of the labels of a table."""
    label, facts = table["label"].data, json.loads(attributes.get(ANCESTRY_KEY, "{}"))
    keys = [str(key) for key in label.tolist()]
    known = Table({"label": label, "name": np.array([facts.get("lettered", {}).get(key, "") for key in keys], str)})
    bits = unpacked_at(attributes[FLAGS_KEY], label) if FLAGS_KEY in attributes else np.full(len(label), BLANK)
    for name, bit in TOUCHES.items():
        known[name] = bits & bit > 0
    if "sizes" in facts:
        known["n_voxels"] = unpacked_at(facts["sizes"], label, "<u4").astype(np.int64)
    else:  # then only a new blank beside a row shows that it has lost a voxel
        known["n_voxels"] = table["n_voxels"].data + (table["touches_blank"].data & ~known["touches_blank"].data)
    if "parents" in facts:
        known["parent"] = unpacked_at(facts["parents"], label, "<i4")
    if "marks" in facts:
        marks = np.array([facts["marks"].get(key, ["", ""]) for key in keys], str).reshape(-1, 2)
        OF_VETTING.put(known, vetting=marks[:, 0], vetting_note=marks[:, 1])
    return known


def _rows_of(known: Table, labels: np.ndarray) -> np.ndarray:
    row = np.searchsorted(known["label"].data, labels)
    return np.where(np.append(known["label"].data, -1)[row] == labels, row, -1)
