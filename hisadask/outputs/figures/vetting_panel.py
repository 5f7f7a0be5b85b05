"""The explorer's list of rows, and its buttons for marking them. A mark is saved the moment it is made."""

import html
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.table import Row, Table

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.results import vetting
from hisadask.results.vetting import Mark

WIDTH, LISTED = 280, 500
SIGNS = {vetting.GOOD: "\N{CHECK MARK}", vetting.DOUBTFUL: "?", vetting.ARTEFACT: "\N{BALLOT X}", "": "\N{MIDDLE DOT}"}
BUTTON_TYPES = {vetting.GOOD: "success", vetting.DOUBTFUL: "warning", vetting.ARTEFACT: "danger"}


class VettingPanel:
    """``table`` lists the rows, strongest first. ``place_of`` gives (l, b, velocity) of a voxel of a row."""

    def __init__(
        self, data: Any, catalog: Table, path: str | None, place_of: Callable[[Row], tuple[float, ...]]
    ) -> None:
        import panel

        self._kind, self._rows, self._path, self._place_of = vetting.kind_of(data), catalog, path, place_of
        saved = vetting.read_marks(path) if path and files.exists(path) else []
        self.marks, _ = vetting.marks_by_label(data, catalog, saved)
        widgets = panel.widgets
        self.table = widgets.Select(size=13, width=WIDTH, styles={"font-size": "11px"}, margin=(2, 10))
        self.note = widgets.TextInput(placeholder="A note, saved with the mark", width=WIDTH, margin=(2, 10))
        self.about = panel.pane.HTML(width=WIDTH, height=132, margin=(2, 10), styles={"overflow-y": "auto"})
        self.buttons = {name: widgets.Button(name=name, width=88, margin=(2, 3)) for name in ("previous", "next")}
        for verdict, style in BUTTON_TYPES.items():
            self.buttons[verdict] = widgets.Button(
                name=verdict, button_type=style, width=88, margin=(2, 3), disabled=not path
            )
        # A click would overtake the note that was just typed. A changed value waits its turn.
        self.pressed = widgets.TextInput(visible=False)
        for name, button in self.buttons.items():
            button.js_on_click(args={"pressed": self.pressed}, code=f"pressed.value = '{name} ' + Date.now()")
        self.pressed.param.watch(lambda event: self._press(event.new.split()[0]), "value")
        self.table.param.watch(lambda _: self._describe(), "value")
        self.note.param.watch(self._note_changed, "value")
        steps, verdicts = ([self.buttons[name] for name in names] for names in (("previous", "next"), BUTTON_TYPES))
        rows = (panel.Row(*buttons, margin=(0, 7)) for buttons in (steps, verdicts))
        self.layout = panel.Column(self.table, next(rows), self.note, next(rows), self.about, self.pressed)

    def show(self, rows: Table, label: int | None = None) -> None:
        """List some rows, round the one that is chosen if they are too many."""
        self._rows, label = rows, self.table.value if label is None else label
        at = int(np.argmax(rows["label"] == label)) if len(rows) else 0
        first = max(0, min(at - LISTED // 2, len(rows) - LISTED))
        options = {self._entry(row): int(row["label"]) for row in rows[first : first + LISTED]}
        heading = f"{len(rows):,} {self._kind}s, strongest first"
        self.table.param.update(options={heading: 0} | options, value=label if label in options.values() else 0)
        self._describe()

    def step(self, by: int) -> None:
        """Go to the next row of the list, or the previous."""
        labels = self._rows["label"].tolist()
        if labels:
            at = labels.index(self.table.value) + by if self.table.value in labels else 0
            self.show(self._rows, labels[min(max(at, 0), len(labels) - 1)])

    def mark(self, verdict: str) -> None:
        """Save a verdict on the chosen row, with the note, and go on to the next."""
        if self._save(verdict, self.note.value_input or self.note.value or ""):
            self.step(1)

    def _press(self, button: str) -> None:
        if button in BUTTON_TYPES:
            self.mark(button)
        else:
            self.step(1 if button == "next" else -1)

    def _chosen(self) -> Row | None:
        found = np.flatnonzero(self._rows["label"] == self.table.value)
        return self._rows[found[0]] if len(found) else None

    def _save(self, verdict: str, note: str) -> bool:
        if (row := self._chosen()) is None or not self._path:
            return False
        label, glon_glat_velocity = int(row["label"]), self._place_of(row)
        mark = Mark(str(row["name"]), verdict, note, self._kind, *glon_glat_velocity, float(row["n_voxels"]))  # type: ignore[call-arg]
        before = self.marks.get(label)
        try:
            vetting.save_mark(self._path, mark, before if before and before.kind in ("", self._kind) else None)
        except (HisaError, OSError) as error:
            self.about.object = f"<b style='color: firebrick'>The mark was not saved.</b> {html.escape(str(error))}"
            return False
        self.marks[label] = mark
        return True

    def _note_changed(self, event: Any) -> None:
        mark = self.marks.get(self.table.value, Mark("", ""))
        if event.new != mark.note:
            self._save(mark.verdict, event.new)

    def _entry(self, row: Row) -> str:
        sign = SIGNS[self.marks.get(int(row["label"]), Mark("", "")).verdict]
        return f"{sign} {row['name'].partition(' ')[2]}, p {row['p_real']:.2f}, {row['n_voxels']:,} vox"

    def _describe(self) -> None:
        row, mark = self._chosen(), self.marks.get(self.table.value, Mark("", ""))
        self.note.param.update(value=mark.note, value_input=mark.note)
        marked = sum(bool(mark.verdict) for mark in self.marks.values())
        lines = [
            f"{marked} marked, in {files.name_of(self._path)}"
            if self._path
            else "To save marks, give explore(vetting=FILE)."
        ]
        if row is not None:
            lines[:0] = [f"{row['name']}: {mark.verdict or 'not marked'}", f"Flags: {row['flags'] or 'none'}"]
            lines.insert(
                1, f"{row['line_depth']:.0f} K, {row['line_fwhm']:.1f} km/s wide, at {row['velocity']:.1f} km/s"
            )
        self.about.object = "<br>".join(map(html.escape, lines))
