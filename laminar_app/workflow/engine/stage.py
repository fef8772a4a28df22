"""The one shape of every participant-level stage."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from laminar_app.io.derivatives import Writer
from laminar_app.io.estimates import Topic
from laminar_app.io.runs import Run
from laminar_app.settings import Settings
from laminar_app.settings.section import Section
from laminar_app.workflow.engine.participant import Participant, Unit

Options = TypeVar("Options", bound=Section)
Value = TypeVar("Value")
Other = TypeVar("Other")


@dataclass
class Job:
    """What a stage can reach while it works on one unit."""

    unit: Unit
    upstream: list[tuple[type["Stage"], Unit]]
    fetch: Callable[[type["Stage"], Unit], Any]
    blocks: Callable[[Run], Iterator[np.ndarray]]
    """A run's series, as consecutive (volumes, voxels) float32 arrays in flat voxel order.

    A block is only valid until the next is asked for.
    """
    scratch: Path
    """A folder on the work disk, for unnamed temporary files."""
    warnings: list[str] = field(default_factory=list)

    def get(self, stage: type["Stage[Any, Other]"], run: Run | None = None) -> Other:
        """The result of a needed stage: its only one, or the one that covers `run`."""
        (unit,) = [unit for unit in self.units(stage) if run is None or run in unit.runs]
        return self.fetch(stage, unit)

    def units(self, stage: type["Stage"]) -> list[Unit]:
        """The units of a needed stage that this one depends on; none if it is not in use."""
        return [unit for needed, unit in self.upstream if needed is stage]

    def warn(self, text: str) -> None:
        """Tell the user, now and in the report, and again whenever the result is reused."""
        self.warnings.append(text)


class Stage(ABC, Generic[Options, Value]):
    """A step from files and earlier results to one result per unit.

    A result is reused until the stage's `options`, its `inputs` or anything upstream changes, so
    `compute` and `write` must depend on nothing else. It may be made of arrays, tables, plain
    values and this package's dataclasses. The docstring's first line describes the stage to users.

    `writes` names the kinds in `bids_spec/outputs` that `write` may save. A stage never deletes:
    the engine removes what it gave before and no longer gives. If it `supplies` a fact about runs,
    they answer with its result in all stages downstream.
    """

    name: ClassVar[str]
    section: ClassVar[type[Section]] = Section
    needs: ClassVar[tuple[type["Stage"], ...]] = ()
    writes: ClassVar[tuple[str, ...]] = ()
    reads_series: ClassVar[bool] = False
    is_light: ClassVar[bool] = False  # it needs little memory, and may run beside another stage
    vital: ClassVar[bool] = False  # a run that fails here is left out of everything else
    supplies: ClassVar[Topic | None] = None

    def __init__(self, participant: Participant, settings: Settings, stages: "Stages" = ()) -> None:
        self.participant = participant
        self.stages = stages  # all that there are, for one that follows what the others plan
        self.options: Options = self.section.of(settings)  # type: ignore[assignment]
        self.settings = settings  # for planning only: `wanted`, `units` and `uses`

    def wanted(self) -> bool:
        """Whether the user asked for it. A stage also runs when a wanted one needs it."""
        return False

    def units(self) -> list[Unit]:
        return self.participant.run_units()

    def uses(self, unit: Unit, stage: type["Stage"], other: Unit) -> bool:
        """Whether `unit` depends on the result that a needed `stage` gives for `other`."""
        return not other.runs or any(run in unit.runs for run in other.runs)

    def inputs(self, unit: Unit) -> dict[str, Any]:
        """The files (paths, or lists of them) and plain metadata that the result depends on."""
        return {}

    def check(self, unit: Unit) -> None:
        """Raise a `LaminarError` for whatever can be seen to be wrong without long work."""

    @abstractmethod
    def compute(self, job: Job) -> Value: ...

    def write(self, job: Job, value: Value, out: Writer) -> None:
        """Save the outputs. Their sidecars get the sources and settings of all stages upstream."""


Stages = Sequence[type[Stage]]


def with_needed(stages: Iterable[type[Stage]]) -> list[type[Stage]]:
    """These stages and all that they need, each after those that it needs."""
    ordered: dict[type[Stage], None] = {}
    for stage in stages:
        ordered |= dict.fromkeys([*with_needed(stage.needs), stage])
    return list(ordered)
