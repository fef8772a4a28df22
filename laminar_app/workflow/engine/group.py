"""The one shape of every group step, and what it can reach."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from laminar_app.errors import DataError
from laminar_app.io.derivatives import Derivatives, Saved, Writer
from laminar_app.io.encoding import plain
from laminar_app.io.entities import entities_of, measurement
from laminar_app.settings import Settings
from laminar_app.settings.model import flag
from laminar_app.settings.section import Section
from laminar_app.workflow.engine.current import CurrentResults
from laminar_app.workflow.engine.provenance import uris
from laminar_app.workflow.engine.stage import Stage

# Facts about a scan, not choices of analysis: they may differ between participants.
_PER_SCAN = {
    *("pe_dir", "segmentation", "tissue_labels", "anat_profiles"),
    *("repetition_time", "slice_time_ref", "initial_transform"),
}


@dataclass(eq=False)
class Group:
    """What one group step can reach. `declared` are the kinds that it may write.

    `written` gathers its outputs with their kinds, and `gaps` the pools that lack each run.
    """

    bids_dir: Path
    settings: Settings
    results: CurrentResults
    declared: Sequence[str] = ()
    written: dict[Path, str] = field(default_factory=dict)
    gaps: dict[str, list[str]] = field(default_factory=dict)
    warnings: list[tuple[str, str]] = field(default_factory=list)

    @property
    def derivatives(self) -> Derivatives:
        return self.results.derivatives

    @property
    def sessions(self) -> str:
        """What the names of the outputs begin with: nothing, or the chosen sessions."""
        labels = sorted(self.settings.session_label)
        return f"ses-{'+'.join(labels)}_" if labels else ""

    def find(self, kind: str) -> list[Saved]:
        """The current results of the selected participants, sessions and tasks."""
        return self.results.find(kind)

    def pools(self, kind: str, *keys: str) -> dict[tuple[str, ...], list[Saved]]:
        """Those results by their values of some fields or entities. Each pool was made in one way.

        The key "task" keeps apart runs that are no repeats of each other, and its value then
        carries the entity in which they differ: `a_acq-SE`.
        """
        pools: dict[tuple[str, ...], list[Saved]] = {}
        for saved in self.find(kind):
            names = saved.entities | saved.fields
            pools.setdefault(tuple(names[key] for key in keys), []).append(saved)
        for pool in pools.values():
            _check_alike(pool)
            self._note_gaps(kind, pool)
            versions = sorted({str(saved.sidecar.get("SoftwareVersion")) for saved in pool})
            if len(versions) > 1:
                self.warn(
                    "group",
                    f"Results of the releases {' and '.join(versions)} are pooled, though a later "
                    "one may correct an earlier. Run the participant level again for everyone.",
                )
        return pools

    def writer(self, pool: Sequence[Saved], section: type[Section] = Section) -> Writer:
        """For results made from `pool` with the options in `section`."""
        settings = pool[0].sidecar.get("Settings", {}) | section.of(self.settings).model_dump(
            mode="json"
        )
        sources = uris((saved.path for saved in pool), {"": self.derivatives.root})
        return Writer(
            self.derivatives,
            {"sessions": self.sessions},
            {"Sources": sources, "Settings": settings},
            declared=self.declared,
            kinds=self.written,
        )

    def warn(self, about: str, text: str) -> None:
        """Tell the user, once for each kind of warning. `about` names the results concerned."""
        self.warnings.append((about, text))

    def _note_gaps(self, kind: str, pool: Sequence[Saved]) -> None:
        pooled = {run for saved in pool for run in saved.runs}
        measured = {measurement(entities_of(run)) for run in pooled}
        parts = [pool[0].fields.get("seg"), pool[0].entities.get("desc"), kind.replace("_", " ")]
        name = " ".join(filter(None, dict.fromkeys(parts)))  # a `desc` may repeat the kind
        for wanted in measured:
            for run in self.results.runs_by_measurement.get(wanted, ()):
                if run not in pooled:
                    self.gaps.setdefault(run, []).append(name)


class GroupStep(ABC):
    """It pools the results of the stages that it `needs`, and does nothing if there are none.

    `writes` names the kinds that it may save. The engine removes those that it no longer gives.
    """

    name: ClassVar[str]
    section: ClassVar[type[Section]] = Section
    needs: ClassVar[tuple[type[Stage], ...]] = ()
    writes: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def run(self, group: Group) -> None: ...


def _check_alike(pool: Iterable[Saved]) -> None:
    first, *others = pool
    expected = first.sidecar.get("Settings", {})
    for other in others:
        found = other.sidecar.get("Settings", {})
        # An option that only one of them knows came with a later release, and was at its default.
        for name in sorted((expected.keys() | found.keys()) - _PER_SCAN):
            field = Settings.model_fields.get(name)
            default = plain(field.default) if field else None
            if (one := expected.get(name, default)) != (two := found.get(name, default)):
                raise DataError(
                    f"Results made with different settings cannot be pooled: {flag(name)} is "
                    f"{one} for {first.path.name} but {two} for {other.path.name}. Run the "
                    "participant level again with one setting, or choose with --participant-label."
                )
