"""Text in ECSV comes back as it went in."""

from pathlib import Path

import pytest
from astropy.table import QTable, Table
from storage.handmade import make_result

from starclust import read_result
from starclust._storage.tables import from_ecsv, to_ecsv

NAMES = ["#7", "a", "#", "# 8", '#"9', "b #1", 'c"', "#10"]


@pytest.mark.parametrize("reader", ["ours", "astropy"])
def test_a_row_that_starts_with_a_hash_is_no_comment(reader):
    text = to_ecsv(QTable({"name": NAMES, "n": range(len(NAMES))}))
    table = from_ecsv(text, Path()) if reader == "ours" else Table.read(text, format="ascii.ecsv")
    assert table["name"].tolist() == NAMES


def test_nor_is_it_as_earlier_releases_wrote_it():
    text = to_ecsv(QTable({"name": ["#7", "a"], "n": [1, 2]})).replace('"#7"', "#7")
    assert "\n#7 1" in text
    assert from_ecsv(text, Path())["name"].tolist() == ["#7", "a"]


def test_a_missed_cluster_keeps_its_name_and_a_users_comment_is_passed_over(tmp_path):
    make_result(names=["#7", "#8", "c"]).write(tmp_path)
    with (tmp_path / "clusters.ecsv").open("a") as stream:
        stream.write("# the third looks doubtful\n")
    result = read_result(tmp_path)
    assert result.missed["name"].tolist() == ["#7"]
    assert result.clusters["name"].tolist() == ["#7", "#8", "c"]
