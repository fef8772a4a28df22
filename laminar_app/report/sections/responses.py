"""Task responses: the design, responses over depth, event-related averages and group tests."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pandas as pd

from laminar_app.io.derivatives import Saved
from laminar_app.report.blocks import Block, Chart, Heading, Picture, Table, Text
from laminar_app.report.colours import DIVERGING
from laminar_app.report.figures import new_figure
from laminar_app.report.results import Results, run_name
from laminar_app.report.section import ReportSection
from laminar_app.report.selection import combined_first, first_regions
from laminar_app.report.task_steps import STEPS
from laminar_app.report.wording import counted, listed
from laminar_app.statistics.factors import cell_name

VEINS = (
    "Gradient-echo responses rise towards the pial surface for vascular reasons: blood drains "
    "outwards, so each layer also carries the responses of those below it, and a stronger response "
    "has a steeper profile. A slope, or an interaction with layer, need not be neural."
)
_MENUS = ("session", "task", "atlas", "method", "region")
_CHANGE = "Signal change (%)"
_MOST_ROWS = 20_000
_MOST_TEST_ROWS = 2000
_MOST_DESIGNS = 4
_MOST_LABELS = 70


class TaskResponses(ReportSection):
    name = "responses"
    title = "Task responses"
    order = 50
    steps = STEPS

    def participant(self, results: Results) -> Iterator[Block]:
        table, files = results.table("responses"), results.find("responses")
        if table.empty:
            return
        yield Text(VEINS)
        for heading, rows in _by_kind(table, files):
            yield Heading(f"{heading} over depth")
            caption = "At the peak of an isolated two-second event. Estimate ± standard error."
            caption += _own_peaks(rows, "psc")
            yield _over_depth(rows, "psc", "se", caption, panels="hemi")
        yield from _averages(results.table("averages"), files, "")
        designs = results.find("design")
        yield Heading("Design matrix")
        yield from map(_design_picture, designs[:_MOST_DESIGNS])
        if len(designs) > _MOST_DESIGNS:
            yield Text(f"The other {len(designs) - _MOST_DESIGNS} are in the files *_design.tsv.")
        yield from _physiology(designs)

    def group(self, results: Results) -> Iterator[Block]:
        means, files = results.table("group_responses"), results.find("group_responses")
        if means.empty:
            return
        yield Text(VEINS)
        caption = "Mean ± SEM over participants, whose hemispheres are averaged first."
        if means["n"].sum() <= _MOST_ROWS:
            means = pd.concat(
                [means, results.table("group_estimates").rename(columns={"psc": "mean"})]
            )
            caption += " Thin lines are the participants."
        for heading, rows in _by_kind(combined_first(means), files):
            yield Heading(f"{heading} over depth")
            yield _over_depth(
                rows, "mean", "sem", caption + _own_peaks(rows, "mean"), faint="participant_id"
            )
        yield from _averages(results.table("group_averages"), files, " Mean ± SEM.")


class GroupTests(ReportSection):
    name = "tests"
    title = "Group statistics"
    order = 52

    def group(self, results: Results) -> Iterator[Block]:
        noted: dict[str, list[str]] = {}
        for saved in results.find("group_anova"):
            for note in saved.sidecar.get("Notes", ()):
                noted.setdefault(note, []).append(f"{saved.fields['task']} {saved.fields['seg']}")
        for note, places in noted.items():
            yield Text(f"{note} ({listed(places, 4)})", warning=True)
        if len(anova := results.table("group_anova")):
            yield Heading("ANOVA")
            columns = {
                "effect": "Effect",
                "F": "F",
                "df1": "df effect",
                "df2": "df error",
                "p": "p",
                "epsilon": "ε",
                "p_gg": "p, Greenhouse-Geisser",
                "partial_eta_squared": "Partial η²",
                "n": "Participants",
            }
            caption = "Repeated measures, on the grey layers. Degrees of freedom are uncorrected."
            yield Table(combined_first(anova), columns, caption, _MENUS)
        if len(tests := results.table("group_tests")):
            yield Heading("t-tests")
            caption = "Two-sided. The correction covers all tests of one kind, over all regions."
            tests, cut = first_regions(combined_first(tests), _MOST_TEST_ROWS, "tests")
            columns = {
                "contrast": "Contrast",
                "layer": "Layer",
                "versus": "Versus",
                "estimate": "Estimate (%)",
                "se": "SE (%)",
                "t": "t",
                "df": "df",
                "cohen_d": "Cohen's d",
                "p": "p",
                "p_corrected": "p, corrected",
            }
            yield Table(tests, columns, caption + cut, (*_MENUS, "test"))


def _names(files: Sequence[Saved]) -> tuple[set[tuple[str, str]], set[tuple[str, str]]]:
    """The (task, name) of each cell, which without factors is a condition, and of each contrast."""
    cells, contrasts = set(), set()
    for saved in files:
        task, about = saved.fields["task"], saved.sidecar
        cells |= {(task, cell_name(cell)) for cell in product(*about["Factors"].values())}
        contrasts |= {(task, name) for name in about["Contrasts"]}
    return cells, contrasts


def _among(table: pd.DataFrame, column: str, names: set[tuple[str, str]]) -> np.ndarray:
    return np.array(
        [pair in names for pair in zip(table["task"], table[column], strict=True)], bool
    )


def _by_kind(table: pd.DataFrame, files: Sequence[Saved]) -> Iterator[tuple[str, pd.DataFrame]]:
    for heading, names in zip(("Conditions", "Contrasts"), _names(files), strict=True):
        if len(rows := table[_among(table, "contrast", names)]):
            yield heading, rows


def _own_peaks(rows: pd.DataFrame, scaled: str) -> str:
    """A sentence on the conditions whose events peak well above or below a two-second one."""
    if "peak" not in rows:
        return ""
    factors = (rows["peak"] / rows[scaled]).groupby(rows["contrast"], sort=False)
    low, high = factors.min(), factors.max()
    steady = high[(high - low < 0.05 * high) & ((high - 1).abs() > 0.1)]
    named = listed((f"{factor:.2g} for {name}" for name, factor in steady.items()), 6)
    return f" For an event's own peak (the column peak), multiply by {named}." * bool(named)


def _over_depth(rows: pd.DataFrame, y: str, error: str, caption: str, **split: str) -> Chart:
    return Chart(
        rows, "depth", y, _CHANGE, caption, error=error, colour="contrast", menus=_MENUS, zero=True,
        panels=split.get("panels"), faint=split.get("faint"),
    )  # fmt: skip


def _averages(table: pd.DataFrame, files: Sequence[Saved], more: str) -> Iterator[Block]:
    if table.empty:
        return
    table = table[
        _among(table, "condition", _names(files)[0]) & table["layer"].str.startswith("layer")
    ]
    if table.empty:
        return
    table, cut = first_regions(table, _MOST_ROWS, "averages")
    yield Heading("Event-related averages")
    yield Chart(
        table,
        x="time",
        y="psc",
        x_label="Time since onset (s)",
        y_label=_CHANGE,
        caption=f"Without the nuisance and the fitted responses to all other events.{more}{cut}",
        error="sem",
        colour="layer",
        panels="hemi",
        menus=(*_MENUS, "condition"),
        zero=True,
    )


def _design_picture(saved: Saved) -> Picture:
    table = saved.table()
    regressors = table.drop(columns=["run", "volume_time", "volume_used"]).astype(float)
    task_count = len(saved.sidecar["TaskColumns"])
    nuisance = regressors.columns[task_count + 1 :]  # the baseline stays at one
    regressors[nuisance] -= regressors.groupby(table["run"])[nuisance].transform("mean")
    values = (regressors / regressors.abs().max().replace(0, 1)).to_numpy(copy=True)
    values[~table["volume_used"].to_numpy(bool)] = np.nan
    count = values.shape[1]
    figure, axes = new_figure(size=(10, 1 + 0.13 * min(max(count, 12), _MOST_LABELS)))
    plot, step = axes[0, 0], -(-count // _MOST_LABELS)
    plot.set(facecolor="0.6", xlabel="Volume")
    image = plot.imshow(
        values.T, DIVERGING, vmin=-1, vmax=1, aspect="auto", interpolation="nearest"
    )
    labels = [name[:40] for name in regressors.columns[::step]]
    plot.set_yticks(range(0, count, step), labels, fontsize=7, parse_math=False)
    plot.axhline(task_count - 0.5, color="black", linewidth=0.8)
    for start in np.flatnonzero(table["run"].ne(table["run"].shift()))[1:]:
        plot.axvline(start - 0.5, color="black", linewidth=0.8)
    figure.colorbar(image, ax=plot, label="Share of the row's largest value", fraction=0.03)
    return Picture(
        figure,
        f"{run_name(saved.fields['prefix'])}, {counted(table['run'].nunique(), 'run')}. The rows "
        "above the line are shared by all runs, and those below it are fitted per run. Grey marks "
        "volumes left out, and regressors that a run lacks.",
    )


def _physiology(designs: Sequence[Saved]) -> Iterator[Block]:
    rows = [
        row
        | {
            "run": run_name(row["run"]),
            "percent": 100.0 * row["uncorrected_share"],
            "stretches": listed((f"{a:.0f} to {b:.0f}" for a, b in row["bad_stretches"]), 6),
        }
        for saved in designs
        for row in saved.sidecar["Physiology"]
    ]
    if rows:
        yield Heading("Physiological noise")
        columns = {
            "run": "Run",
            "signal": "Signal",
            "per_minute": "Rate (per minute)",
            "percent": "Volumes uncorrected (%)",
            "stretches": "Bad or missing (s)",
        }
        yield Table(pd.DataFrame(rows), columns, "The recordings behind the RETROICOR regressors.")
