import json
import shutil
import subprocess
from types import SimpleNamespace

import nibabel as nb
import numpy as np
import pytest
from nibabel.affines import apply_affine

from laminar_app.cli.tools import main as tools
from laminar_app.geometry.sampling import sample
from laminar_app.simulation.layout import Study, conformed, rigid, write_nifti
from laminar_app.workflow.shared.registering import run_groups
from tests.registration import lumpy
from tests.registration.lumpy import GRID, distances
from tests.studies import app, table

TO_BOLD = rigid([12, -17, 8], [140, -60, 35])
CORTEX = lumpy.cortex()
TRUTH = lumpy.distortion().move(CORTEX.white)


def make_study(root):
    study = Study(root)
    study.describe()
    surfaces = {"L": (CORTEX.white, CORTEX.pial, CORTEX.faces)}
    study.add_anatomy("01", surfaces, np.eye(4), conformed([5, -18, 11]))
    study.add_label("01", "L", "east", np.flatnonzero(CORTEX.white[:, 0] > 10))
    study.add_label("01", "L", "west", np.flatnonzero(CORTEX.white[:, 0] < 0))
    return study


def add_run(study, number, image, direction="j", to_bold=TO_BOLD, error=(0, 0, 0)):
    """fMRIPrep's transform is off by `error` mm."""
    sidecar = {"RepetitionTime": 2.0} | ({"PhaseEncodingDirection": direction} if direction else {})
    given = to_bold @ rigid([0, 0, 0], error)
    prefix = f"sub-01_task-a_run-{number}"
    study.add_run(prefix, image[..., None], to_bold @ GRID.affine, given, sidecar)


def white(folder, pattern="*"):
    (path,) = folder.rglob(f"{pattern}desc-registered_white.surf.gii")
    sidecar = json.loads(path.with_name(path.name.replace(".surf.gii", ".json")).read_text())
    return nb.load(path).darrays[0].data, sidecar


def test_the_default_registration_and_its_outputs(tmp_path):
    study, out = make_study(tmp_path / "in"), tmp_path / "out"
    add_run(study, 1, lumpy.image(), direction="j-")
    assert app(study, out, "--roi", "west", registration=None) == 0
    points, sidecar = white(out)
    assert distances(points, apply_affine(TO_BOLD, TRUTH)).mean() < 0.08
    assert (sidecar["RegistrationMethod"], sidecar["PhaseEncodingSource"]) == ("refined", "sidecar")
    assert sidecar["InitialTransform"] == pytest.approx(TO_BOLD, abs=1e-4)
    (path,) = out.rglob("*_displacement.nii.gz")
    shifts = sample(nb.load(path).get_fdata(), GRID, TRUTH)
    assert np.abs(shifts + lumpy.distortion().shifts(CORTEX.white)).mean() < 0.08
    (path,) = out.rglob("*_confidence.shape.gii")
    assert nb.load(path).darrays[0].data.mean() > 0.8
    (row,) = table(out, "*quality_regions.tsv").itertuples()
    assert row.contrast_after > row.contrast_before and not row.registration_flagged


def test_a_poor_region_is_flagged_and_its_vertices_can_be_left_out(tmp_path):
    study, out, image = make_study(tmp_path / "in"), tmp_path / "out", lumpy.image()
    lost = lumpy.voxel_centres()[..., 0] > 5
    image[lost] = np.random.default_rng(0).normal(100, 2, lost.sum())
    add_run(study, 1, image, direction=None)
    assert app(study, out, "--roi", "east", "west", registration="refined") == 0
    assert white(out)[1]["PhaseEncodingSource"] == "image"
    assert table(out, "*east_desc-quality_regions.tsv")["registration_flagged"].all()
    assert not table(out, "*west_desc-quality_regions.tsv")["registration_flagged"].any()
    options = ("--roi", "east", "west", "--min-confidence", 0.5)
    assert app(study, out, *options, registration="refined") == 0
    assert not table(out, "*east_desc-quality_regions.tsv")["included"].any()
    assert table(out, "*west_desc-quality_regions.tsv")["included"].all()


def test_runs_share_a_distortion_but_not_a_position(tmp_path):
    study, out = make_study(tmp_path / "in"), tmp_path / "out"
    worlds = {n: rigid([n, 0, -n], [2 * n, 1, 0]) @ TO_BOLD for n in range(1, 7)}
    for number in (1, 2, 3):
        image, error = lumpy.image(noise=4, seed=number), (0.5 * number, -0.4 * number, 0.3)
        add_run(study, number, image, to_bold=worlds[number], error=error)
    add_run(study, 4, lumpy.image(shift=-1.5), to_bold=worlds[4])
    add_run(study, 5, lumpy.image(tissues=(100, 100, 100)), to_bold=worlds[5])
    add_run(study, 6, lumpy.image(), to_bold=worlds[6])
    (broken,) = study.fmriprep.rglob("*run-6_desc-preproc_bold.nii.gz")
    broken.write_bytes(broken.read_bytes()[:50000])

    options = ("--roi", "west", "--runs-per-registration", 0)
    assert app(study, out, *options, registration="refined") == 65
    for number in (1, 2, 3):
        points, sidecar = white(out, f"*run-{number}*")
        assert distances(points, apply_affine(worlds[number], TRUTH)).mean() < 0.12
        assert sidecar["RegisteredTogether"] == [f"sub-01_task-a_run-{n}" for n in (1, 2, 3)]
    points, sidecar = white(out, "*run-4*")
    own = apply_affine(worlds[4], lumpy.distortion(-1.5).move(CORTEX.white))
    assert distances(points, own).mean() < 0.1 and not sidecar["RegisteredTogether"]
    assert white(out, "*run-5*")[1]["RegistrationFailed"]


@pytest.mark.parametrize("cores", [1, 2])
def test_a_run_whose_mean_cannot_be_written_leaves_the_shared_fit(tmp_path, cores):
    study, out = make_study(tmp_path / "in"), tmp_path / "out"
    for number in (1, 2, 3):
        add_run(study, number, lumpy.image(seed=number))
    (out / "sub-01/func/sub-01_task-a_run-2_desc-mean_boldref.nii.gz/taken").mkdir(parents=True)
    assert app(study, out, "--roi", "west", "--nprocs", cores, registration="linear") != 0
    assert white(out, "*run-1*")[1]["RegisteredTogether"] == [
        f"sub-01_task-a_run-{number}" for number in (1, 3)
    ]
    assert not list(out.rglob("*run-2*.gii"))
    assert len(list(out.rglob("*_desc-glm_timeseries.tsv"))) == 2


def test_groups_are_consecutive_and_of_one_session_and_protocol():
    def run(name, time, session="a", direction="j"):
        metadata = {"AcquisitionTime": time, "PhaseEncodingDirection": direction}
        return SimpleNamespace(name=name, entities={"ses": session}, space="T1w", metadata=metadata)

    runs = [run("c", "10:20:00"), run("a", "9:50:1.5"), run("b", "10:05:00")]
    runs += [run("d", "10:06:00", direction="j-"), run("e", "09:00:00", session="b")]
    for size, expected in ((2, ["ab", "c", "d", "e"]), (0, ["abc", "d", "e"])):
        assert ["".join(r.name for r in group) for group in run_groups(runs, size)] == expected


@pytest.fixture(scope="module")
def plain_files(tmp_path_factory):
    study = make_study(tmp_path_factory.mktemp("plain"))
    add_run(study, 1, lumpy.image())
    patterns = {
        "--image": "*desc-preproc_bold.nii.gz",
        "--transform": "*from-boldref_to-T1w*.txt",
        "--white": "lh.white",
        "--pial": "lh.pial",
    }
    return {flag: next(study.root.rglob(pattern)) for flag, pattern in patterns.items()}


def register_tool(files, out, *options):
    words = [word for pair in files.items() for word in pair]
    return tools([str(word) for word in ("register", *words, "--out", out, *options)])


@pytest.fixture(scope="module")
def plain_output(plain_files, tmp_path_factory):
    out = tmp_path_factory.mktemp("fit") / "new földer"
    assert not register_tool(plain_files, out, "--pe-dir", "j")
    return out


def test_the_tool_writes_both_formats_in_the_images_world(plain_output):
    points, sidecar = white(plain_output, "hemi-L_")
    assert distances(points, apply_affine(TO_BOLD, TRUTH)).mean() < 0.08
    assert sidecar["PhaseEncodingSource"] == "--pe-dir"
    assert not table(plain_output, "*quality.tsv")["flagged"].any()

    # FreeView goes from surface coordinates to the scanner's through the footer's volume.
    path = plain_output / "lh.white.registered"
    stored, faces, footer = nb.freesurfer.read_geometry(path, read_metadata=True)
    header = nb.freesurfer.mghformat.MGHHeader()
    header.set_data_shape(footer["volume"])
    header["delta"], header["Pxyz_c"] = footer["voxelsize"], footer["cras"]
    header["Mdc"] = [footer["xras"], footer["yras"], footer["zras"]]
    to_scanner = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    assert footer["valid"].startswith("1") and np.array_equal(faces, CORTEX.faces)
    assert apply_affine(to_scanner, stored) == pytest.approx(points, abs=1e-4)


@pytest.mark.skipif(not shutil.which("wb_command"), reason="needs Connectome Workbench")
def test_workbench_finds_the_surface_on_the_boundary(plain_files, plain_output, tmp_path):
    surface, mapped = next(plain_output.glob("*white.surf.gii")), tmp_path / "mapped.func.gii"
    command = ["-volume-to-surface-mapping", plain_files["--image"], surface, mapped, "-trilinear"]
    subprocess.run(["wb_command", *command], check=True)
    values = nb.load(mapped).darrays[0].data
    assert values.mean() == pytest.approx(90, abs=1) and values.std() < 2  # between 80 and 100


def test_the_tool_does_not_exit_zero_after_a_failure(plain_files, tmp_path, capsys):
    noise = np.random.default_rng(0).normal(100, 5, GRID.shape).astype(np.float32)
    write_nifti(tmp_path / "noise.nii", noise, TO_BOLD @ GRID.affine)
    assert register_tool(plain_files | {"--image": tmp_path / "noise.nii"}, tmp_path / "out") == 65
    assert "Registration failed" in " ".join(capsys.readouterr().err.split())
    assert table(tmp_path / "out", "*quality.tsv")["flagged"].all()


def test_the_tool_explains_bad_input(plain_files, tmp_path, capsys):
    right = shutil.copy(plain_files["--pial"], tmp_path / "rh.pial")
    unplaced = {flag: path for flag, path in plain_files.items() if flag != "--transform"}
    for files, options, code, words in [
        (unplaced, (), 65, "--transform"),
        (plain_files, ("--pial", right), 64, "--white has 1 files and --pial has 2"),
        (plain_files | {"--pial": right}, (), 64, "different hemispheres"),
        (plain_files | {"--image": tmp_path / "absent.nii"}, (), 66, "absent.nii"),
        (plain_files, ("--registration-dof", 9), 64, "--registration-dof"),
    ]:
        assert register_tool(files, tmp_path / "out", *options) == code
        assert words in " ".join(capsys.readouterr().err.split())
    assert not (tmp_path / "out").exists()
