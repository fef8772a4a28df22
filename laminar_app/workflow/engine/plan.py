"""The graph of work for one participant, and what each piece of it depends on."""

import hashlib
import json
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from laminar_app.io.encoding import plain
from laminar_app.io.store import fingerprint
from laminar_app.settings import Settings
from laminar_app.settings.model import flag
from laminar_app.workflow.engine.participant import Participant, Unit
from laminar_app.workflow.engine.provenance import uris
from laminar_app.workflow.engine.stage import Stage, Stages


@dataclass(eq=False)
class Step:
    """One stage on one unit. It is `settled` once its outputs are known to be up to date.

    It is `computed` before that, once its result can be fetched or it has failed. While
    the result is saved and written, `at_hand` gives copies of it from memory.
    """

    stage: Stage
    unit: Unit
    upstream: list["Step"]
    settled: bool = False
    error: Exception | None = None
    warnings: list[str] = field(default_factory=list)
    at_hand: Callable[[], Any] | None = None
    computed: threading.Event = field(default_factory=threading.Event)
    lock: threading.RLock = field(default_factory=threading.RLock)
    entry_lock: threading.RLock = field(default_factory=threading.RLock)

    def __str__(self) -> str:
        return f"{self.unit.prefix}: {self.stage.name}"

    @cached_property
    def lineage(self) -> list["Step"]:
        """Every step that this one depends on, and then itself."""
        return [*dict.fromkeys(step for direct in self.upstream for step in direct.lineage), self]

    @cached_property
    def inputs(self) -> dict[str, Any]:
        return self.stage.inputs(self.unit)

    @property
    def files(self) -> list[Path]:
        listed = (v if isinstance(v, list | tuple) else [v] for v in self.inputs.values())
        return [item for items in listed for item in items if isinstance(item, Path)]

    @property
    def stamps(self) -> dict[str, str | None]:
        """The fingerprint of each input file, by its URI, through all the steps upstream."""
        files = list(dict.fromkeys(path for step in self.lineage for path in step.files))
        names = uris(files, self.stage.participant.dataset.roots)
        return dict(zip(names, map(self._fingerprint, files), strict=True))

    def _fingerprint(self, path: Path) -> str:
        return self.stage.participant.once(path, lambda: fingerprint(path))

    @cached_property
    def options(self) -> dict[str, Any]:
        return self.stage.options.model_dump(mode="json")

    @cached_property
    def causes(self) -> dict[str, Any]:
        """Everything that the result depends on, by the name under which the log reports it."""

        def stamp(value: Any) -> Any:
            if isinstance(value, Path):
                return [value.name, self._fingerprint(value)]
            return (
                [stamp(item) for item in value] if isinstance(value, list | tuple) else plain(value)
            )

        causes = {"the program": program()}
        causes |= {flag(name): value for name, value in self.options.items()}
        causes |= {f"the {name}": stamp(value) for name, value in self.inputs.items()}
        for step in self.upstream:
            name = f"the result of {step.stage.name}"
            causes[name] = causes.get(name, "") + step.key
        return causes

    @cached_property
    def key(self) -> str:
        text = json.dumps([str(self), self.causes], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


def plan(participant: Participant, settings: Settings, kinds: Stages) -> list[Step]:
    """The wanted steps and all that they need, each after its upstream."""
    stages = {kind: kind(participant, settings, kinds) for kind in kinds}
    units = cache(lambda kind: stages[kind].units())
    steps: dict[tuple[type[Stage], str], Step] = {}

    def add(kind: type[Stage], unit: Unit) -> Step:
        if (kind, unit.prefix) not in steps:
            upstream = [
                add(needed, other)
                for needed in kind.needs
                for other in units(needed)
                if stages[kind].uses(unit, needed, other)
            ]
            steps[kind, unit.prefix] = Step(stages[kind], unit, upstream)
        return steps[kind, unit.prefix]

    for kind, stage in stages.items():
        for unit in units(kind) if stage.wanted() else ():
            add(kind, unit)
    return list(steps.values())


@cache
def program() -> str:
    """A digest of the source, so that no result outlives a correction to it."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:20]
