"""The explorer's list of rows, and its buttons for marking them. A mark is saved the moment it is made."""

import html
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.table import Row, Table

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.results import vetting
from hisadask.results.mark_placing import MarkPlacer
from hisadask.results.marks import Change, Mark, read_marks, save_mark, undo

WIDTH, LISTED = 280, 500
SIGNS = {vetting.GOOD: "\N{CHECK MARK}", vetting.DOUBTFUL: "?", vetting.ARTEFACT: "\N{BALLOT X}", "": "\N{MIDDLE DOT}"}
BUTTON_TYPES = {vetting.GOOD: "success", vetting.DOUBTFUL: "warning", vetting.ARTEFACT: "danger"}
STEPS = {"previous": -1, "next": 1}
UNMARKED = Mark("", "")
DOUBLE_CLICK_MS = 500
ON_CLICK = """
const now = Date.now()
if (now - (button._pressed_at ?? 0) >= pause) {
    button._pressed_at = now
    pressed.value = `${button_name} ${now} ${shown.value}`
}
"""
"""Runs in the browser, which alone knows when a button was pressed, and which row was then on the screen."""


class VettingPanel:
    """``table`` lists the rows, strongest first. ``place_of`` gives (l, b, velocity) of a voxel of a row."""

    def __init__(
        self, data: Any, catalog: Table, path: str | None, place_of: Callable[[Row], tuple[float, ...]]
    ) -> None:
        import panel

        self._kind, self._rows, self._path, self._place_of = vetting.kind_of(data), catalog, path, place_of
        self._placer, self._changes = MarkPlacer(data, catalog), list[tuple[int, Change]]()
        self._shown_note, self._file_stamp = "", (0, 0)
        self.marks: dict[int, Mark] = {}
        self._reasons: dict[int, str] = {}
        self._read()
        widgets = panel.widgets
        self.table = widgets.Select(size=13, width=WIDTH, styles={"font-size": "11px"}, margin=(2, 10))
        self.note = widgets.TextInput(placeholder="A note, saved with the mark", width=WIDTH, margin=(2, 10))
        self.about = panel.pane.HTML(width=WIDTH, height=132, margin=(2, 10), styles={"overflow-y": "auto"})
        self.buttons = {name: widgets.Button(name=name, width=88, margin=(2, 3)) for name in (*STEPS, "undo")}
        for verdict, style in BUTTON_TYPES.items():
            self.buttons[verdict] = widgets.Button(
                name=verdict, button_type=style, width=88, margin=(2, 3), disabled=not path
            )
        # A click would overtake the note that was just typed. A changed value waits its turn.
        self.pressed = widgets.TextInput(visible=False)
        self._shown = widgets.TextInput(visible=False)
        for name, button in self.buttons.items():
            pause = DOUBLE_CLICK_MS if name not in STEPS else 0
            widgets_used = {"button": button, "pressed": self.pressed, "shown": self._shown}
            button.js_on_click(args=widgets_used | {"button_name": name, "pause": pause}, code=ON_CLICK)
        self.pressed.param.watch(lambda event: self._press(*event.new.split()), "value")
        self.table.param.watch(lambda _: self._describe(), "value")
        self.note.param.watch(self._note_changed, "value")
        steps, verdicts = ([self.buttons[name] for name in names] for names in ((*STEPS, "undo"), BUTTON_TYPES))
        rows = (panel.Row(*buttons, margin=(0, 7)) for buttons in (steps, verdicts))
        self.layout = panel.Column(self.table, next(rows), self.note, next(rows), self.about, self.pressed, self._shown)

    def show(self, rows: Table, label: int | None = None) -> None:
        """List some rows, round the one that is chosen if they are too many."""
        with suppress(HisaError, OSError):  # the next mark reports it
            self._read()
        self._rows, label = rows, self.table.value if label is None else label
        at = int(np.argmax(rows["label"] == label)) if len(rows) else 0
        first = max(0, min(at - LISTED // 2, len(rows) - LISTED))
        options = {self._entry(row): int(row["label"]) for row in rows[first : first + LISTED]}
        heading = f"{len(rows):,} {self._kind}s, strongest first"
        self.table.param.update(options={heading: 0} | options, value=label if label in options.values() else 0)
        self._describe()

    def note_drawn(self, label: int) -> None:
        """Say which row the pictures now show. A click counts only for that one."""
        self._shown.value = str(label)

    def step(self, by: int) -> None:
        """Go to the next row of the list, or the previous."""
        labels = self._rows["label"].tolist()
        if labels:
            at = labels.index(self.table.value) + by if self.table.value in labels else 0
            self.show(self._rows, labels[min(max(at, 0), len(labels) - 1)])

    def mark(self, verdict: str) -> None:
        """Save a verdict on the chosen row, with the note if that was changed, and go on to the next."""
        note = self.note.value_input if self.note.value_input != self._shown_note else self.note.value
        mark = self.marks.get(self.table.value, UNMARKED)
        is_carried_over = bool(note) and (row := self._chosen()) is not None and mark.name != row["name"]
        only = ("verdict", "note") if note != self._shown_note or is_carried_over else ("verdict",)
        if self._save(Mark("", verdict, note or ""), only):
            self.step(1)

    def undo(self) -> None:
        """Take back the last change that was made here, and go back to its row."""
        if not self._changes or not self._path:
            return
        label, change = self._changes[-1]
        try:
            undo(self._path, change)
        except (HisaError, OSError) as error:
            self._complain("Nothing was undone.", error)
            return
        self._changes.pop()
        self.show(self._rows, label)

    def _press(self, button: str, _moment: str = "", label_on_screen: str = "") -> None:
        if button == "undo":
            self.undo()
        elif button in STEPS:
            self.step(STEPS[button])
        elif label_on_screen in ("", str(self.table.value)):  # or else the chosen row has not been seen yet
            self.mark(button)

    def _read(self) -> None:
        """Take in what any explorer or spreadsheet has saved by now."""
        if self._path and os.path.exists(self._path) and os.path.getsize(self._path):
            status = os.stat(self._path)
            if (stamp := (status.st_size, status.st_mtime_ns)) != self._file_stamp:
                placed = self._placer.place(read_marks(self._path))
                self.marks, self._reasons = placed.by_label, placed.reasons
                self._file_stamp = stamp

    def _chosen(self) -> Row | None:
        found = np.flatnonzero(self._rows["label"] == self.table.value)
        return self._rows[found[0]] if len(found) else None

    def _save(self, given: Mark, only: tuple[str, ...]) -> bool:
        if (row := self._chosen()) is None or not self._path:
            return False
        glon, glat, velocity = self._place_of(row)
        size = float(row["n_voxels"])
        mark = Mark(str(row["name"]), given.verdict, given.note, self._kind, glon, glat, velocity, size)
        try:
            self._changes.append((int(row["label"]), save_mark(self._path, mark, only)))
            self._read()
        except (HisaError, OSError) as error:
            self._complain("The mark was not saved.", error)
            return False
        return True

    def _complain(self, sentence: str, error: Exception) -> None:
        self.about.object = f"<b style='color: firebrick'>{sentence}</b> {html.escape(str(error))}"

    def _note_changed(self, event: Any) -> None:
        if event.new != self._shown_note and self._save(Mark("", "", event.new), ("note",)):
            self._describe()

    def _entry(self, row: Row) -> str:
        sign = SIGNS[self.marks.get(int(row["label"]), UNMARKED).verdict]
        return f"{sign} {row['name'].partition(' ')[2]}, p {row['p_real']:.2f}, {row['n_voxels']:,} vox"

    def _describe(self) -> None:
        row, mark = self._chosen(), self.marks.get(self.table.value, UNMARKED)
        self._shown_note = mark.note
        self.note.param.update(value=mark.note, value_input=mark.note)
        self.buttons["undo"].disabled = not self._changes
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
        if reason := self._reasons.get(self.table.value):
            lines.insert(1, reason)
        self.about.object = "<br>".join(map(html.escape, lines))
