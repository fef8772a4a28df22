"""Carrying out one participant's steps: in parallel, and only those that are out of date."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from laminar_app.compute import holding, parallel_map, stop_if_interrupted, waiting
from laminar_app.io import store
from laminar_app.io.derivatives import Derivatives, Writer
from laminar_app.io.estimates import Topic, lending
from laminar_app.io.runs import NATIVE
from laminar_app.workflow.engine.manifest import Ledger
from laminar_app.workflow.engine.participant import Unit
from laminar_app.workflow.engine.plan import Step
from laminar_app.workflow.engine.progress import Progress
from laminar_app.workflow.engine.provenance import uris
from laminar_app.workflow.engine.series import SeriesReader
from laminar_app.workflow.engine.stage import Job, Stage

log = logging.getLogger(__name__)


class Runner:
    """Results lie in `cache` under their keys. A `shared` cache keeps those of other settings."""

    def __init__(
        self,
        steps: Sequence[Step],
        derivatives: Derivatives,
        ledger: Ledger,
        cache: Path,
        shared: bool,
        progress: Progress,
    ) -> None:
        self._steps, self._derivatives, self._progress = steps, derivatives, progress
        self._cache, self._shared = cache, shared
        self._ledger = ledger
        passes = Counter(run for step in steps if step.stage.reads_series for run in step.unit.runs)
        self._series = SeriesReader(passes, cache, progress)

    def run(self, at_once: int) -> None:
        """Settle every step, `at_once` units at a time. A failure is left in the step's `error`."""
        # First each run as far as it goes alone, then whatever needs several.
        alone: dict[str, list[Step]] = {}
        together: dict[str, list[Step]] = {}
        for step in self._steps:
            is_alone = all(len(earlier.unit.runs) == 1 for earlier in step.lineage)
            (alone if is_alone else together).setdefault(step.unit.prefix, []).append(step)
        # Writing waits for a disk that is busy with the series' copies, so it is left for later.
        self._written_later = [steps[-1] for prefix, steps in alone.items() if prefix in together]
        later = list(together.values())
        later.insert(1, self._written_later)  # beside the first shared step
        label = f"sub-{self._steps[0].stage.participant.label}"
        with self._progress.task(label, len(self._steps)) as self._advance:
            try:
                parallel_map(self._settle_all, alone.values(), at_once)
                parallel_map(self._settle_all, later, at_once)
            finally:
                self._series.close()

    def _settle_all(self, steps: list[Step]) -> None:
        """One heavy step is computed at a time. While it is written, a spare core goes on."""

        def settle(number: int) -> None:
            step = steps[number]
            for earlier in steps[:number]:
                if not step.stage.is_light or earlier in step.upstream:
                    _await_result(earlier)
            with suppress(Exception):  # kept in `step.error`
                self._settle(step)

        parallel_map(settle, range(len(steps)), most=2)

    def _settle(self, step: Step) -> None:
        with holding(step.lock):
            if not step.settled and step.error is None:
                try:
                    step.settled = self._bring_up_to_date(step)
                except Exception as error:
                    step.error = error
                finally:
                    step.at_hand = None
                    step.computed.set()
                if step.settled or step.error:
                    for run in step.unit.runs if step.stage.reads_series else ():
                        self._series.release(run)
                    self._advance(1)
            if step.error:
                raise step.error

    def _bring_up_to_date(self, step: Step) -> bool:
        """False if it is only computed so far."""
        for earlier in step.upstream:
            if earlier.error or not earlier.computed.is_set():
                self._settle(earlier)
        if reason := self._ledger.why_redo(step):
            if is_new := not step.computed.is_set():
                log.info("%s (%s)", step, reason)
            value = self._value(step, expected=not is_new)
            if value is not None:  # else it does its work as it writes
                step.computed.set()
                if is_new and step in self._written_later:
                    return False
        for earlier in step.upstream:  # no output is written before those that it rests on
            self._settle(earlier)
        if reason is None:
            log.info("%s is up to date, skipped", step)
            step.warnings = self._ledger.confirm(step)
            return True
        out = self._writer(step)
        with self._estimates(step):
            step.stage.write(self._job(step), value, out)
        self._ledger.enter(step, out)
        for entry in self._cache.glob(f"{step.unit.prefix}.{step.stage.name}.*"):
            if not self._shared and entry.suffix == ".npz" and entry != self._entry(step):
                entry.unlink(missing_ok=True)
        return True

    def _value(self, step: Step, expected: bool = True) -> Any:
        if copy := step.at_hand:
            return copy()
        with holding(step.entry_lock):
            entry = self._entry(step)
            try:
                value, step.warnings = store.load(entry)
                return value
            except store.UnreadableError:
                if expected or entry.exists():
                    log.info("%s (its cache entry is missing or damaged)", step)
            job, start = self._job(step), time.perf_counter()
            with self._progress.task(str(step)), self._estimates(step):
                value = step.stage.compute(job)
            log.debug("%s took %.2f s", step, time.perf_counter() - start)
            step.warnings = job.warnings
            if not expected and value is not None:
                step.at_hand = store.copier(value)
                step.computed.set()
            store.save(entry, (value, job.warnings))
            return value

    def _estimates(self, step: Step) -> AbstractContextManager[None]:
        loaders: dict[Topic, dict[str, Callable[[], Any]]] = {}
        for earlier in step.lineage[:-1]:
            if topic := earlier.stage.supplies:
                load = cache(partial(self._value, earlier))
                loaders.setdefault(topic, {})[earlier.unit.prefix] = load
        return lending(loaders)

    def _entry(self, step: Step) -> Path:
        return self._cache / f"{step.unit.prefix}.{step.stage.name}.{step.key}.npz"

    def _job(self, step: Step) -> Job:
        upstream = {(type(earlier.stage), earlier.unit): earlier for earlier in step.upstream}

        def fetch(stage: type[Stage], unit: Unit) -> Any:
            return self._value(upstream[stage, unit])

        return Job(step.unit, list(upstream), fetch, self._series.blocks, self._cache)

    def _writer(self, step: Step) -> Writer:
        unit = step.unit
        settings = {name: value for each in step.lineage for name, value in each.options.items()}
        # A file's own region source is in its name, and the other sources have no bearing on it.
        settings.pop("roi", None)
        metadata: dict[str, Any] = {"Sources": list(step.stamps), "Settings": settings}
        fields = {"folder": unit.folder, "prefix": unit.prefix}
        if len(unit.runs) == 1:
            space = unit.run.space
            fields |= {"world": space, "space": "" if space == NATIVE else f"space-{space}_"}
            metadata["Preprocessing"] = unit.run.preprocessing
            roots = step.stage.participant.dataset.roots
            (metadata["SpatialReference"],) = uris([unit.run.bold], roots)
        return Writer(self._derivatives, fields, metadata, declared=step.stage.writes)


def _await_result(step: Step) -> None:
    if not step.computed.is_set():
        with waiting():
            while not step.computed.wait(0.2):
                stop_if_interrupted()
    stop_if_interrupted()
