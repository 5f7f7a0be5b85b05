"""Which row each mark belongs to, after a new run or another split has changed the rows.

A mark names its row, and also gives its size and one of its voxels. A mark that was given to just this row decides.
Otherwise all the marks whose voxels the row holds are heard, and it is never removed on the word of a part of it.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.results.catalog import catalog_of
from hisadask.results.marks import ARTEFACT, CLOUD, DOUBTFUL, FEATURE, Mark
from hisadask.results.names import plain_name
from hisadask.results.patches.boxes import read_box
from hisadask.results.patches.view import View
from hisadask.results.settling import provenance_of, view_of

SIZE_FACTOR = 3.0
"""By so much a new run may change the size of what is still the same thing."""
NEARLY_ALL = 0.8
"""A cloud and a row of its name are taken for the same if each has this share of the other's size."""
ALL = 0.98
"""The marks of clouds remove a feature, or a row that holds several, only if they add up to it as closely as this."""
BOUNDS = ("glon_min", "glon_max", "glat_min", "glat_max", "velocity_min", "velocity_max")
Place = tuple[float, float, float]


def kind_of(data: xr.Dataset) -> str:
    """What its rows are."""
    return CLOUD if "clouds" in data.attrs else FEATURE


@dataclass
class Placed:
    """The mark of each label that has one, and what could not be placed cleanly."""

    by_label: dict[int, Mark] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)
    """By label, why a row is doubtful though nobody called it that."""
    lost: list[Mark] = field(default_factory=list)
    disputed: list[str] = field(default_factory=list)
    """The names of the rows whose marks disagree."""
    recut: list[Mark] = field(default_factory=list)
    """The marks of clouds that are now only a part of their row, or whose row is only a part of them."""


class MarkPlacer:
    """Places marks on the rows of one catalogue. It reads each voxel only once."""

    def __init__(self, data: xr.Dataset, catalog: Table) -> None:
        self._data, self._kind = data, kind_of(data)
        self._labels, self._names = catalog["label"].tolist(), catalog["name"].tolist()
        self._sizes = catalog["n_voxels"].tolist()
        self._bounds = {name: np.asarray(catalog[name]) for name in BOUNDS}
        self._parents = catalog["parent"].tolist() if "parent" in catalog.colnames else []
        self._row_of_name = {plain_name(name): row for row, name in enumerate(self._names)}
        self._row_of_label = {label: row for row, label in enumerate(self._labels)}
        self._label_at: dict[Place, int] = {}

    def place(self, marks: list[Mark]) -> Placed:
        """A cloud takes its feature's mark, unless it has its own. A feature never hands a cloud's mark on."""
        marks = [mark for mark in marks if mark.verdict or mark.note]
        if self._kind == FEATURE:
            return self._on_own_rows(marks)
        placed = self._on_own_rows([mark for mark in marks if mark.kind != FEATURE])
        of_features = [mark for mark in marks if mark.kind == FEATURE] + [mark for mark in placed.lost if not mark.kind]
        placed.lost = [mark for mark in placed.lost if mark.kind]
        if not of_features:
            return placed

        if self._of_parents is None:  # a saved copy; but a feature that was not split has kept its name
            theirs = self._on_own_rows([mark._replace(glon=np.nan) for mark in of_features])
            parents = self._labels
        else:
            theirs, parents = self._of_parents.place(of_features), self._parents
        unsettled = self._verdicts_by_parent(placed.recut + placed.lost, parents)
        for row, (label, parent) in enumerate(zip(self._labels, parents, strict=True)):
            if parent not in theirs.by_label:
                continue
            direct, inherited = placed.by_label.get(label), theirs.by_label[parent]
            if not (direct and direct.verdict):
                if inherited.verdict and unsettled[parent] - {inherited.verdict}:
                    inherited = inherited._replace(verdict=DOUBTFUL)
                    placed.disputed.append(self._names[row])
                    placed.reasons[label] = (
                        "Marks disagree: its feature's, and that of a cloud that is now cut otherwise."
                    )
                elif parent in theirs.reasons:
                    placed.reasons[label] = theirs.reasons[parent]
            placed.by_label[label] = _over(direct, inherited)
        placed.lost += theirs.lost
        placed.disputed += theirs.disputed
        return placed

    def _verdicts_by_parent(self, marks: list[Mark], parents: list[int]) -> dict[int, set[str]]:
        """Of the marks whose voxels lie in each parent."""
        self._read_labels([_place_of(mark) for mark in marks])
        verdicts = defaultdict[int, set[str]](set)
        for mark in marks:
            row = self._row_of_label.get(self._label_at.get(_place_of(mark), 0))
            if row is not None and mark.verdict:
                verdicts[parents[row]].add(mark.verdict)
        return verdicts

    @cached_property
    def _of_parents(self) -> "MarkPlacer | None":
        features = provenance_of(self._data).features
        return MarkPlacer(features, catalog_of(features, 1)) if features is not None and self._parents else None

    def _on_own_rows(self, marks: list[Mark]) -> Placed:
        placed, on_row = Placed(), defaultdict[int, list[Mark]](list)
        named = [self._row_named(mark) for mark in marks]
        self._read_labels([_place_of(mark) for mark, row in zip(marks, named, strict=True) if row is None])
        for mark, row in zip(marks, named, strict=True):
            holder = self._row_of_label.get(self._label_at.get(_place_of(mark), 0)) if row is None else row
            if holder is None:
                placed.lost.append(mark)
            else:
                on_row[holder].append(mark)

        for row, landed in on_row.items():
            own = self._own_mark(row, landed)
            others = [mark for mark in landed if not self._is_own(row, mark)]
            heard = None if (own and own.verdict) or not others else self._heard(row, others, placed)
            if heard or own:
                placed.by_label[self._labels[row]] = _over(own, heard or Mark("", ""))
        return placed

    def _own_mark(self, row: int, landed: list[Mark]) -> Mark | None:
        """One that says what kind of row it is about goes before one that was written by hand."""
        own = [mark for mark in landed if self._is_own(row, mark)]
        return max(own, key=lambda mark: (mark.kind == self._kind, bool(mark.verdict)), default=None)

    def _is_own(self, row: int, mark: Mark) -> bool:
        is_as_large = np.isnan(mark.n_voxels) or mark.n_voxels == self._sizes[row]
        return self._row_of_name.get(plain_name(mark.name)) == row and bool(is_as_large)

    def _heard(self, row: int, marks: list[Mark], placed: Placed) -> Mark | None:
        """What the marks of other rows make of this one, which holds their voxels. Doubts are added to ``placed``."""
        marks = sorted([mark for mark in marks if mark.verdict] or marks, key=lambda mark: mark.key)
        notes = "; ".join(dict.fromkeys(mark.note for mark in marks if mark.note))
        joined = marks[0]._replace(note=notes)
        if len({mark.verdict for mark in marks}) > 1:
            placed.disputed.append(self._names[row])
            told = ", ".join(f"{mark.name} {mark.verdict}" for mark in marks)
            placed.reasons[self._labels[row]] = f"Marks disagree: {told}."
            return joined._replace(verdict=DOUBTFUL)

        share = sum(mark.n_voxels for mark in marks) / self._sizes[row]
        are_clouds = all(mark.kind == CLOUD for mark in marks)
        is_a_piece = all(mark.n_voxels > SIZE_FACTOR * self._sizes[row] for mark in marks)
        if share < 1 / SIZE_FACTOR or (is_a_piece and not (are_clouds and self._kind == CLOUD)):
            placed.lost += marks
            return None
        is_covered = self._is_covered(row, marks)
        if are_clouds and (not is_covered or share > 1 / NEARLY_ALL):
            placed.recut += marks
        if are_clouds and not is_covered and joined.verdict == ARTEFACT:
            placed.reasons[self._labels[row]] = "A part was marked as an artefact."
            return joined._replace(verdict=DOUBTFUL)
        return joined

    def _is_covered(self, row: int, marks: list[Mark]) -> bool:
        """Whether the marks of some clouds speak for all of a row. Those of two splits may overlap, and not add up."""
        shares = [mark.n_voxels / self._sizes[row] for mark in marks]
        is_the_same_cloud = self._kind == CLOUD and any(
            self._row_of_name.get(plain_name(mark.name)) == row and share >= NEARLY_ALL
            for mark, share in zip(marks, shares, strict=True)
        )
        return is_the_same_cloud or not max(shares) < ALL or ALL <= sum(shares) <= 1 / ALL

    def _row_named(self, mark: Mark) -> int | None:
        """Rows that share a name are told apart by a letter, which a new run may give to another."""
        row = self._row_of_name.get(plain_name(mark.name))
        if row is None or np.isnan(_place_of(mark)).any():
            return row
        l_min, l_max, b_min, b_max, v_min, v_max = (self._bounds[name][row] for name in BOUNDS)
        along = (mark.glon - l_min + 0.01) % 360 <= (l_max - l_min) % 360 + 0.02
        across = b_min - 0.01 <= mark.glat <= b_max + 0.01
        is_alike = not abs(np.log(self._sizes[row] / max(mark.n_voxels, 1))) > np.log(SIZE_FACTOR)
        return row if along and across and v_min - 1 <= mark.velocity <= v_max + 1 and is_alike else None

    def _read_labels(self, places: list[Place]) -> None:
        unread = [place for place in places if place not in self._label_at and not np.isnan(place).any()]
        if unread:
            self._label_at.update(zip(unread, labels_at(view_of(self._data), np.array(unread)).tolist(), strict=True))


def labels_at(view: View, places: np.ndarray) -> np.ndarray:
    """The label at each (l, b, velocity); 0 beyond the cube. The voxels of one chunk are read together."""
    glon, glat, velocity = places.T
    voxels = np.rint(np.column_stack([view.grid.channel_of(velocity), *view.grid.sky.pixel(glon, glat)]))
    inside = np.flatnonzero(((voxels >= 0) & (voxels < view.grid.shape)).all(axis=1))
    chunk_shape = next(iter(view.mosaics.cubes.values())).layout.chunks
    in_chunk = defaultdict[tuple[float, ...], list[int]](list)
    for index in inside.tolist():
        in_chunk[tuple(voxels[index] // chunk_shape)].append(index)

    labels = np.zeros(len(places), int)
    for indices in in_chunk.values():
        wanted = voxels[indices].astype(int)
        box = tuple(slice(int(along.min()), int(along.max()) + 1) for along in wanted.T)
        labels[indices] = read_box(view, "label", box)[tuple((wanted - wanted.min(axis=0)).T)]
    return labels


def _place_of(mark: Mark) -> Place:
    return mark.glon, mark.glat, mark.velocity


def _over(own: Mark | None, other: Mark) -> Mark:
    """A row's own mark; but a mere note does not hide the verdict that it has from elsewhere."""
    return other if own is None else own._replace(verdict=own.verdict or other.verdict)
