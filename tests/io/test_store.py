import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from laminar_app.geometry import Grid
from laminar_app.io import store
from laminar_app.io.derivatives import Derivatives, Writer


@pytest.mark.parametrize("saved", [True, False])
def test_values_come_back_as_they_were(tmp_path, saved):
    table = pd.DataFrame({"name": ["a", None], "size": [1, 2], "kept": [True, False]})
    volume = np.asfortranarray(np.arange(24, dtype="f4").reshape(2, 3, 4))
    plain = {("L", 1): [Path("a"), None, np.inf], "text": ("é",)}
    store.save(tmp_path / "a", value := (Grid((2, 3, 4), np.eye(4)), table, volume, plain))
    again = store.load(tmp_path / "a") if saved else store.copier(value)()
    grid, table_again, volume_again, plain_again = again
    assert volume_again.flags.f_contiguous
    assert not np.shares_memory(volume_again, volume)
    assert grid.matches(Grid((2, 3, 4), np.eye(4)))
    pd.testing.assert_frame_equal(table_again, table)
    np.testing.assert_array_equal(volume_again, volume, strict=True)
    assert plain_again == plain


def test_a_changed_byte_is_noticed(tmp_path):
    store.save(path := tmp_path / "a", np.zeros(10_000))
    raw = bytearray(path.read_bytes())
    raw[40_000] = 1
    path.write_bytes(raw)
    with pytest.raises(store.UnreadableError):
        store.load(path)


def test_an_entry_cannot_name_code_to_run(tmp_path):
    layout = json.dumps({"class": ["pathlib", "Path", {}]}).encode()
    np.savez(tmp_path / "a.npz", layout=np.frombuffer(layout, np.uint8))
    with pytest.raises(store.UnreadableError, match="not one of this package's"):
        store.load(tmp_path / "a.npz")


def test_names_stay_text_in_a_spreadsheet_and_come_back_whole(tmp_path):
    names = ["=1+1", "-x", "'quoted", 'say "a"', "007", "NA"]
    derivatives = Derivatives(tmp_path)
    writer = Writer(derivatives, {"folder": "sub-1/func", "prefix": "sub-1_task-a"})
    path = writer.table("quality", pd.DataFrame({"region": names, "coverage": -1.0}), seg="s")
    assert path.read_text().splitlines()[1:3] == ["'=1+1\t-1", "'-x\t-1"]
    assert list(derivatives.find("quality")[0].table()["region"]) == names
