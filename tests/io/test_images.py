import gzip

import nibabel as nb
import numpy as np
import pytest

from laminar_app.errors import DataError, MissingInputError
from laminar_app.geometry import Grid, Mesh
from laminar_app.io import encoding, images
from laminar_app.io.images import open_image
from laminar_app.simulation.folded import sphere_mesh
from laminar_app.simulation.layout import rigid

AFFINE = rigid([10, -20, 5], [3, 4, 5]) @ np.diag([-0.8, 0.9, 1.2, 1])
DATA = np.random.default_rng(0).integers(0, 900, (5, 6, 7, 9)).astype(np.float32)


def read(path):
    image = open_image(path)
    return np.concatenate(list(image.blocks())).T.reshape((*image.grid.shape, -1), order="F")


def with_header(path, data=DATA, **fields):
    """Header fields as they stand on disk, which nibabel's writer would correct."""
    raw = nb.Nifti1Image(data, AFFINE).to_bytes()
    header = nb.Nifti1Header(raw[:348])
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(header.binaryblock + raw[348:])
    return path


@pytest.mark.parametrize("kind", [nb.Nifti1Image, nb.Nifti2Image])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["i2", "u2", "f4", "f8"])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_every_storage_gives_the_same_series(tmp_path, monkeypatch, kind, order, dtype, name):
    monkeypatch.setattr(images, "BLOCK_BYTES", 4 * 4 * 210)  # the last block is short
    image = kind(DATA, AFFINE, kind.header_class(endianness=order), dtype=dtype)
    image.header.extensions.append(nb.nifti1.Nifti1Extension("comment", b"x" * 100))
    image.to_filename(tmp_path / name)
    np.testing.assert_allclose(read(tmp_path / name), DATA, atol=0.02)
    np.testing.assert_allclose(open_image(tmp_path / name).grid.affine, AFFINE, atol=1e-5)


def test_mgz_is_read(tmp_path):
    nb.MGHImage(DATA, AFFINE).to_filename(tmp_path / "a.mgz")
    np.testing.assert_array_equal(read(tmp_path / "a.mgz"), DATA)
    np.testing.assert_allclose(open_image(tmp_path / "a.mgz").grid.affine, AFFINE, atol=1e-5)


@pytest.mark.parametrize(
    ("slope", "intercept", "factor", "offset"), [(2, 7, 2, 7), (0, 7, 1, 0), (np.nan, np.nan, 1, 0)]
)
def test_scaling(tmp_path, slope, intercept, factor, offset):
    path = with_header(tmp_path / "a.nii", DATA.astype("i2"), scl_slope=slope, scl_inter=intercept)
    np.testing.assert_array_equal(read(path), DATA * factor + offset)


def test_zero_survives_integer_scaling(tmp_path):
    data = np.where(DATA < 300, 0, DATA + 0.37) * np.where(DATA > 890, -1, 1)
    nb.Nifti1Image(data, AFFINE, dtype="i2").to_filename(tmp_path / "a.nii")
    assert not (nb.load(tmp_path / "a.nii").get_fdata() == 0).any()
    np.testing.assert_array_equal(read(tmp_path / "a.nii") == 0, data == 0)


def test_qform_alone_and_milliseconds(tmp_path):
    image = nb.Nifti1Image(DATA, None)
    image.set_qform(AFFINE, code=1)
    image.header["pixdim"][4] = 2500
    image.header.set_xyzt_units("mm", "msec")
    image.to_filename(tmp_path / "a.nii")
    np.testing.assert_allclose(open_image(tmp_path / "a.nii").grid.affine, AFFINE, atol=1e-5)
    assert open_image(tmp_path / "a.nii").header_tr == 2.5


def test_gzip_in_several_members_or_under_the_wrong_name(tmp_path):
    raw = nb.Nifti1Image(DATA, AFFINE).to_bytes()
    (tmp_path / "a.nii").write_bytes(gzip.compress(raw[:999]) + gzip.compress(raw[999:]))
    (tmp_path / "b.nii.gz").write_bytes(raw)
    for name in ("a.nii", "b.nii.gz"):
        np.testing.assert_array_equal(read(tmp_path / name), DATA)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"dim": [4, 30000, 30000, 30000, 9, 1, 1, 1]}, "The limit is 4,096"),
        ({"dim": [5, 5, 6, 7, 30000, 30000, 1, 1]}, "volumes. The limit"),
        ({"dim": [4, 500, 600, 700, 9, 1, 1, 1]}, "shorter than its header"),
        ({"dim": [4, 5, 0, 7, 9, 1, 1, 1]}, "is empty"),
        ({"srow_x": [0, 0, 0, 0]}, "singular affine"),
        ({"datatype": 32, "bitpix": 64}, "real numbers"),
        ({"datatype": 999}, "damaged header"),
        ({"sform_code": 0, "qform_code": 0}, "neither an sform nor a qform"),
    ],
)
def test_an_impossible_header_is_refused_unread(tmp_path, fields, words):
    with pytest.raises(DataError, match=words):
        open_image(with_header(tmp_path / "a.nii", **fields), placed=True)


@pytest.mark.parametrize("damage", [lambda raw: raw[:-900], lambda raw: raw[:-8] + bytes(8)])
def test_a_damaged_gzip_is_named(tmp_path, damage):
    path = tmp_path / "a.nii.gz"
    path.write_bytes(damage(gzip.compress(nb.Nifti1Image(DATA, AFFINE).to_bytes())))
    with pytest.raises(DataError, match=r"a\.nii\.gz is truncated or damaged"):
        read(path)


def test_unfetched_datalad_files_are_named_as_such(tmp_path):
    (tmp_path / "link.nii.gz").symlink_to("../.git/annex/objects/a/b/MD5E-s1--0.nii.gz")
    (tmp_path / "pointer.nii.gz").write_text("/annex/objects/MD5E-s1--0.nii.gz\n")
    for name in ("link.nii.gz", "pointer.nii.gz"):
        with pytest.raises(MissingInputError, match="datalad get"):
            open_image(tmp_path / name)


def test_nibabel_reads_what_is_written(tmp_path):
    grid = Grid(DATA.shape[:3], AFFINE)
    (tmp_path / "a.nii.gz").write_bytes(b"".join(encoding.nifti_chunks(DATA, grid)))
    image = nb.load(tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(image.get_fdata(), DATA)
    np.testing.assert_allclose([image.get_sform(), image.get_qform()], [AFFINE] * 2, atol=1e-5)

    points, faces = sphere_mesh(50)
    surface = nb.GiftiImage.from_bytes(
        encoding.surface_bytes(Mesh(points, faces), "R", {"A": "<&>"})
    )
    np.testing.assert_allclose(surface.agg_data("pointset"), points, atol=1e-6)
    np.testing.assert_array_equal(surface.agg_data("triangle"), faces)
    assert surface.darrays[0].meta["AnatomicalStructurePrimary"] == "CortexRight"
    assert surface.darrays[0].meta["A"] == "<&>"
