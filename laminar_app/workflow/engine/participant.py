"""One participant's inputs, and the units of work that they fall into."""

import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from laminar_app.compute import holding
from laminar_app.errors import LaminarError
from laminar_app.io.anatomy import Anatomy, AnatomyFiles, find_anatomy, read_anatomy
from laminar_app.io.dataset import Dataset
from laminar_app.io.entities import entities_of, matching, measurement, short_names
from laminar_app.io.index import FileIndex, natural_order
from laminar_app.io.placeholders import filled_in
from laminar_app.io.runs import NATIVE, Run, find_runs
from laminar_app.io.starts import read_start, spaces_of
from laminar_app.io.unprocessed import with_references
from laminar_app.io.validation import validate_names
from laminar_app.settings.inputs import InputSettings
from laminar_app.workflow.engine.messages import silenced

Value = TypeVar("Value")


@dataclass(frozen=True)
class Unit:
    """What a stage works on at once: a run, some runs, or a session's anatomy (no runs).

    `prefix` starts its outputs' names, and `folder` is where they lie in the output dataset.
    """

    prefix: str
    folder: str
    session: str | None
    runs: tuple[Run, ...] = ()

    @property
    def run(self) -> Run:
        (run,) = self.runs
        return run


class Participant:
    """`runs` are those selected and usable so far; `problems` says why the others are not.

    `every_run` names all that the dataset has of the participant, selected or not, and `excluded`
    those of the selection that `--exclude` leaves out.
    """

    def __init__(self, dataset: Dataset, label: str, options: InputSettings) -> None:
        if not dataset.has(label):
            raise dataset.unknown_participant(label)
        self.dataset, self.label = dataset, label
        self.raw = FileIndex(dataset.raw, label) if dataset.raw else None
        if self.raw and not options.skip_bids_validation:
            validate_names(self.raw, label)
        self.derivatives = FileIndex(dataset.fmriprep, label)
        filters = dataset.filters.get("bold", {})
        self.runs, self.problems = find_runs(self.derivatives, self.raw, options, filters)
        selected = [*(run.prefix for run in self.runs), *self.problems]
        usable, unusable = self._everything(options, filters)
        self.every_run = sorted({*(run.prefix for run in usable), *unusable}, key=natural_order)
        self.excluded = [name for name in selected if matching(name, options.exclude)]
        self.runs = [run for run in self.runs if run.prefix not in self.excluded]
        self.problems = {k: v for k, v in self.problems.items() if k not in self.excluded}
        # From all runs, so that calls which select some of them do not write over each other.
        measured = [measurement(entities_of(name)) for name in (*self.every_run, *selected)]
        self._task_names = short_names(measured)
        self._kept: dict[Any, Any] = {}
        self._lock = threading.RLock()
        # The same holds for the references, to which the runs of any call are aligned.
        candidates = [run for run in usable if not matching(run.prefix, options.exclude)]
        if template := options.initial_transform:
            candidates = [self._started(run, template) for run in candidates]
            self.runs = [self._started(run, template) for run in self.runs]
        self.runs = with_references(self.runs, candidates)

    def _everything(
        self, options: InputSettings, filters: dict[str, Any]
    ) -> tuple[list[Run], dict[str, LaminarError]]:
        runs, problems = self.runs, self.problems
        if options.session_label or options.task or filters:
            everything = options.model_copy(update={"session_label": (), "task": ()})
            with silenced():
                runs, problems = find_runs(self.derivatives, self.raw, everything, {})
        return runs, problems

    def _started(self, run: Run, template: Path) -> Run:
        """The run with the user's transform in place of any other."""
        if run.space != NATIVE:
            note = "--initial-transform is not used, as fMRIPrep's series is in T1w space already."
            return replace(run, notes=(*run.notes, note))

        def path() -> Path:
            return filled_in(template, self.label, run.session, "--initial-transform")

        def start() -> np.ndarray:
            spaces = spaces_of(
                run, lambda: self.anatomy_files(run.session), self.derivatives, self.raw
            )
            return read_start(path(), spaces)

        started = replace(run, start=lambda: self.once(("start", run.prefix), start))
        with suppress(LaminarError):  # reported when it is read
            return replace(started, coregistration=path())
        return started

    def once(self, key: Any, read: Callable[[], Value]) -> Value:
        """What `read` gives, or the error it raised, kept until `forget`."""
        with holding(self._lock):
            if key not in self._kept:
                try:
                    self._kept[key] = read()
                except LaminarError as error:
                    self._kept[key] = error
            if isinstance(self._kept[key], LaminarError):
                raise self._kept[key]
            return self._kept[key]

    def forget(self) -> None:
        self._kept.clear()

    def anatomy_files(self, session: str | None) -> AnatomyFiles:
        return self.once(
            ("anatomy files", session),
            lambda: find_anatomy(self.dataset, self.derivatives, self.label, session),
        )

    def anatomy(self, session: str | None) -> Anatomy:
        """The cortex in T1w space that serves that session."""
        files = self.anatomy_files(session)
        return self.once(("anatomy", *files.paths), lambda: read_anatomy(files))

    def unit(self, session: str | None, ending: str = "", runs: Iterable[Run] = ()) -> Unit:
        """`sub-X[_ses-Y]<ending>`, in `func` if it has runs and else in `anat`."""
        parts, runs = [f"sub-{self.label}", *[f"ses-{session}"] * bool(session)], tuple(runs)
        folder = "/".join([*parts, "func" if runs else "anat"])
        return Unit("_".join(parts) + ending, folder, session, runs)

    def run_units(self) -> list[Unit]:
        return [
            Unit(run.prefix, self.unit(run.session, runs=[run]).folder, run.session, (run,))
            for run in self.runs
        ]

    def task_name(self, run: Run) -> str:
        """`task-T`, and any entity in which the participant's runs of that task differ in kind."""
        return self._task_names[measurement(run.entities)]

    def task_units(self, runs: Iterable[Run] | None = None) -> list[Unit]:
        """One unit for the repeats of each measurement in each session, from these runs or all."""
        groups: dict[tuple[str | None, str], list[Run]] = {}
        for run in self.runs if runs is None else runs:
            groups.setdefault((run.session, self.task_name(run)), []).append(run)
        return [self.unit(session, f"_{name}", runs) for (session, name), runs in groups.items()]
