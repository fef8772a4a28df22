"""Keeping what the report shows of each run."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from laminar_app.io.derivatives import Writer, sidecar_of
from laminar_app.report.slices.scene import Outline, Scene
from laminar_app.report.slices.stored import write_pictures
from laminar_app.settings.section import Section
from laminar_app.workflow.engine.participant import Unit
from laminar_app.workflow.engine.plan import plan
from laminar_app.workflow.engine.stage import Job, Stage
from laminar_app.workflow.stages.layers import Layering
from laminar_app.workflow.stages.mean import MeanImage
from laminar_app.workflow.stages.regions import Regions
from laminar_app.workflow.stages.registration import Register


class Slices(Stage[Section, dict[str, Any]]):
    """Cut the slices that the report shows, with the surfaces, layers and regions."""

    name = "slices"
    needs = (MeanImage, Register, Layering, Regions)
    is_light = True
    writes = ("slices",)

    def wanted(self) -> bool:
        return not self.settings.no_report

    def units(self) -> list[Unit]:
        return [
            unit
            for unit in self.participant.run_units()
            if self._planned & {(Register, unit.prefix), (Layering, unit.prefix)}
        ]

    def uses(self, unit: Unit, stage: type[Stage], other: Unit) -> bool:
        return other.prefix == unit.prefix and (stage, unit.prefix) in self._planned

    @cached_property
    def _planned(self) -> set[tuple[type[Stage], str]]:
        """The work that the analyses ask for. A report shows it, and adds none."""
        settings = self.settings.model_copy(update={"no_report": True})
        steps = plan(self.participant, settings, self.stages)
        return {(type(step.stage), step.unit.prefix) for step in steps}

    def compute(self, job: Job) -> dict[str, Any]:
        from laminar_app.report.slices.pictures import pictures

        summary = job.get(MeanImage)
        scene = Scene(summary.grid, summary.usable_mean)
        if job.units(Register):
            scene = self._with_surfaces(scene, job)
        if job.units(Layering):
            layers = job.get(Layering)
            outlines = [
                Outline(
                    region.source,
                    region.hemi,
                    region.name,
                    layers.grid.indices(layers.voxels[region.rows]),
                )
                for region in (job.get(Regions).regions if job.units(Regions) else ())
            ]
            scene = replace(
                scene, layers=layers.label_volume(), layer_count=layers.count, regions=outlines
            )
        return pictures(scene)

    def _with_surfaces(self, scene: Scene, job: Job) -> Scene:
        run, fit = job.unit.run, job.get(Register)
        scene = replace(scene, cortex={"after": fit.cortex}, confidence=fit.confidence)
        if fit.method == "none":
            return scene
        before = self.participant.anatomy(run.session).cortex.transformed(run.t1w_to_bold())
        displacement = None if fit.pe_direction is None else fit.displacement(scene.grid)
        return replace(scene, cortex={"before": before, **scene.cortex}, displacement=displacement)

    def write(self, job: Job, value: dict[str, Any], out: Writer) -> None:
        shown = [out.path("mean"), *([out.path("dseg")] if job.units(Layering) else [])]
        if job.units(Register):
            hemi = next(iter(self.participant.anatomy(job.unit.session).spans))
            shown.append(sidecar_of(out.path("registered", hemi=hemi, surface="white")))
        write_pictures(value, shown, out)
