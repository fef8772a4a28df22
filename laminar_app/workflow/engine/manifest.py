"""Keeping a participant's manifest while steps run: what to skip, mark as outdated, or delete."""

import hashlib
import json
import re
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from laminar_app.compute import holding
from laminar_app.io.catalogue import kinds
from laminar_app.io.derivatives import Derivatives, Writer, remove_output, sidecar_of
from laminar_app.io.manifest import Call, Manifest, Output, Record, read_manifest, write_manifest
from laminar_app.io.store import fingerprint
from laminar_app.io.unlisted import reconstructed_manifest
from laminar_app.settings.model import flag
from laminar_app.workflow.engine.plan import Step
from laminar_app.workflow.engine.stage import Stages, with_needed

# Each value of these options has files of its own, named by `seg` or by `method`. A call that asks
# for other values adds to the results, and replaces none.
_SOURCES = ("roi", "localiser_vertices")
_ADDITIVE = (*_SOURCES, "method")


def open_manifest(derivatives: Derivatives, label: str, stages: Stages) -> Manifest:
    """The participant's manifest, or else one made from the results that lie in the folder."""
    if manifest := read_manifest(derivatives, label):
        return manifest
    writers: dict[str, list[str]] = {}
    for stage in stages:
        for kind in stage.writes:
            names = [stage.name, *(needed.name for needed in with_needed(stage.needs))]
            if writers.setdefault(kind, names) != names and "{seg}" not in kinds()[kind].pattern:
                writers[kind] = [""]  # its name does not tell which stage wrote it
    return reconstructed_manifest(derivatives, label, writers)


class Ledger:
    """One call's entries in a manifest. Each change is saved at once, as the job may be killed."""

    def __init__(self, derivatives: Derivatives, manifest: Manifest) -> None:
        self.manifest, self._derivatives = manifest, derivatives
        self._call = ""
        self._lock = threading.RLock()

    def begin(self, call: Call, steps: Sequence[Step], lost: Sequence[str]) -> None:
        """Mark what these steps are about to replace, so that it is not used if they fail.

        The `lost` runs have failed already, and nothing that was made of them is current.
        """
        self._call = hashlib.sha256(json.dumps(asdict(call)).encode()).hexdigest()[:12]
        self.manifest.calls[self._call] = call
        self._supersede(steps, set())
        for record in self.manifest.records:
            if failed := [run for run in record.uses if run in lost]:
                record.outdated = record.outdated or f"{failed[0]} failed when it was last run"
        self.save()

    def why_redo(self, step: Step) -> str | None:
        """None if the step's outputs are up to date."""
        record = self._latest(step)
        if record is None or record.causes is None:
            return "not done before"
        names = dict.fromkeys([*step.causes, *record.causes])
        if changed := [name for name in names if step.causes.get(name) != record.causes.get(name)]:
            return f"{', '.join(changed)} changed"
        for name, output in record.outputs.items():
            path = self._derivatives.root / name
            for file, stamp in ((path, output.stamp), (sidecar_of(path), output.sidecar)):
                if stamp and not (file.is_file() and fingerprint(file) == stamp):
                    return f"{file.name} is missing or was altered"
        return None

    def confirm(self, step: Step) -> list[str]:
        """The step is up to date. Gives the warnings that it had."""
        record = self._latest(step)
        assert record is not None
        record.call, record.outdated = self._call, None
        return record.warnings

    def enter(self, step: Step, out: Writer) -> None:
        """The step has written its outputs. Those that it no longer gives are deleted."""
        root = self._derivatives.root
        outputs = {
            path.relative_to(root).as_posix(): Output.of(
                kind, path, sidecar_of(path) != path and sidecar_of(path) in out.written
            )
            for path, kind in sorted(out.kinds.items())
        }
        runs = [run.prefix for run in step.unit.runs]
        new = Record(
            step.unit.prefix,
            step.stage.name,
            runs,
            list(dict.fromkeys(run.prefix for each in step.lineage for run in each.unit.runs)),
            outputs,
            step.stamps,
            {str(each): _replacing(each.options) for each in step.lineage},
            self._call,
            step.key,
            step.causes,
            step.warnings,
        )
        with holding(self._lock):
            segs = _segs([new])
            for record in self.manifest.records:
                record.outputs = {k: v for k, v in record.outputs.items() if k not in outputs}
                # A unit is renamed when a run of another kind joins its task.
                renamed = bool(runs and record.runs) and set(record.runs) <= set(runs)
                renamed |= record.outdated is not None and bool(set(record.runs) & set(runs))
                if record.stage == new.stage and (record.unit == new.unit or renamed):
                    record.causes = None
                    self._delete(record, self._asked_for(record, segs))
            self.manifest.records.append(new)
            self.save()

    def finish(self, steps: Sequence[Step]) -> list[str]:
        """Gives the outputs that were made with other settings, and are kept as not asked for."""
        mine = [record for record in self.manifest.records if record.call == self._call]
        mine = [record for record in mine if not record.outdated]
        self._supersede(steps, _segs(mine))
        # Error bars, say, must not lie beside new time courses of the same region and method.
        fresh = {key for record in mine for name in record.outputs for key in _keys(record, name)}
        done, root = {str(step) for step in steps}, self._derivatives.root
        for record in self.manifest.records:
            if record.outdated and str(record) not in done:
                self._delete(record, [n for n in record.outputs if _keys(record, n) & fresh])
            if record.outdated or record.causes is None:
                record.outputs = {k: v for k, v in record.outputs.items() if (root / k).is_file()}
        self.save()
        return [
            name
            for record, name, _ in self.manifest.outputs()
            if not record.outdated and _changed_options(record, steps)
        ]

    def save(self) -> None:
        with holding(self._lock):
            records = self.manifest.records
            self.manifest.records = [r for r in records if r.outputs or r.causes is not None]
            write_manifest(self._derivatives, self.manifest)

    def _latest(self, step: Step) -> Record | None:
        with holding(self._lock):
            name = (step.unit.prefix, step.stage.name)
            found = (r for r in self.manifest.records if (r.unit, r.stage) == name and r.causes)
            return next(found, None)

    def _supersede(self, steps: Sequence[Step], segs: set[str]) -> None:
        """Outdate what this call asks for, but rests on steps that it does in another way."""
        for record in list(self.manifest.records):
            if record.outdated or not (changed := _changed_options(record, steps)):
                continue
            reason = f"it was made with another {', '.join(changed)}"
            asked = self._asked_for(record, segs)
            if len(asked) == len(record.outputs):
                record.outdated = reason
            elif asked:
                record.causes = None
                outputs = {name: record.outputs.pop(name) for name in asked}
                self.manifest.records.append(replace(record, outputs=outputs, outdated=reason))

    def _asked_for(self, record: Record, segs: set[str]) -> list[str]:
        """The record's outputs whose region source and method this call asks for again."""
        now = self.manifest.calls[self._call].settings
        then = self.manifest.calls[record.call].settings if record.call else None

        same_sources = then is not None and all(set(then[n]) <= set(now[n]) for n in _SOURCES)

        def is_asked(fields: Mapping[str, str]) -> bool:
            seg = "seg" not in fields or fields["seg"] in segs or same_sources
            return seg and fields.get("method", now["method"][0]).startswith(tuple(now["method"]))

        return [name for name in record.outputs if is_asked(_fields(record, name))]

    def _delete(self, record: Record, names: Iterable[str]) -> None:
        for name in names:
            remove_output(self._derivatives.root / name)
            del record.outputs[name]
            record.causes = None


def _replacing(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options whose change replaces a result."""
    return {name: value for name, value in options.items() if name not in _ADDITIVE}


def _changed_options(record: Record, steps: Sequence[Step]) -> list[str]:
    """The flags that the steps have otherwise than when the record was made from them."""
    changed = (
        flag(name)
        for step in steps
        for name, value in record.options.get(str(step), {}).items()
        if step.options.get(name, value) != value
    )
    return list(dict.fromkeys(changed))


def _fields(record: Record, name: str) -> dict[str, str]:
    kind = kinds().get(record.outputs[name].kind)
    return (kind and kind.fields(name)) or {}


def _segs(records: Iterable[Record]) -> set[str]:
    fields = (_fields(record, name) for record in records for name in record.outputs)
    return {found["seg"] for found in fields if "seg" in found}


def _keys(record: Record, name: str) -> set[tuple[str, ...]]:
    """The runs, region source and method that an output stands for, if it has all of these."""
    fields = _fields(record, name)
    if not {"seg", "method"} <= fields.keys():
        return set()
    method = re.split("[A-Z]", fields["method"])[0]  # glmDeveined follows glm
    return {(run, fields["seg"], method) for run in record.runs}
