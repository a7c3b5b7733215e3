"""A search with its inspection, as release d3ee3fd wrote them, opens whole."""

import re

import pytest
from astropy.table import QTable
from storage.releases import unpack
from storage.test_release_8986dda import assert_as_in_memory

import starclust
from starclust._cli import main


@pytest.fixture
def release(tmp_path, monkeypatch):
    monkeypatch.setattr("starclust._plotting.figures._DPI", 20)
    return unpack("d3ee3fd", tmp_path)


def test_it_opens_and_is_written_again_beside_its_inspection(release):
    result = starclust.read_result(release / "search")
    assert_as_in_memory(result, release / "search.npz")
    assert "The method is comoving, because every star has a proper motion." in repr(result)
    assert len(result.cores) > 0

    result.write(release / "search", overwrite=True)
    assert_as_in_memory(starclust.read_result(release / "search"), release / "search.npz")
    assert (release / "search" / "inspection.ecsv").exists()


def test_its_absolute_path_leads_to_the_catalog(release, capsys):
    table = release / "search" / "clusters.ecsv"
    catalog = (release / "data" / "stars.csv").as_posix()
    text, n_paths = re.subn(r"path: /[^}]*", f"path: {catalog}", table.read_text("utf-8"))
    assert n_paths == 1
    table.write_text(text, "utf-8")

    assert main(["inspect", str(release / "search"), "-o", str(release / "again")]) == 0
    assert "without its catalogue" not in capsys.readouterr().err
    then, now = (QTable.read(release / name / "inspection.ecsv") for name in ("search", "again"))
    assert now["log_age"][0] == pytest.approx(then["log_age"][0], abs=0.2)
