import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, Table

import starclust
from starclust import InputError, StarclustWarning, analysis, simulate
from starclust._cli import main


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


def test_page_compares_the_diagram_inside_with_an_equal_area(moving):
    figure = analysis.inspect(moving.result, cluster=1).plot(1)
    inside, field = (ax for ax in figure.axes if ax.get_xlabel() == "color")
    row = moving.result.clusters[0]
    assert len(inside.collections[-1].get_offsets()) == row["n_stars"]
    expected = 40 * row["area"]
    assert abs(len(field.collections[0].get_offsets()) - expected) < 3 * np.sqrt(expected)
    assert inside.get_ylim() == field.get_ylim()
    assert inside.yaxis_inverted()
    assert {"Proper motions inside", "Parallaxes", "Radial profile"} < set(titles(figure))


def test_positions_alone_and_two_clusters(vetting):
    clusters = [simulate.King(n_stars=400, size=0.2, center=(x, 0)) for x in (-1.5, 1.5)]
    stars = simulate.field(clusters, seed=0)
    inspection = analysis.inspect(vetting.search(stars), cluster=[1, 2])
    assert not {"pmra", "segregation"} & set(inspection.clusters.colnames)
    assert "Parallaxes" not in titles(inspection.plot(2))
    membership = inspection.membership
    for row in inspection.clusters:
        likely = (membership["cluster_id"] == row["id"]) & (membership["probability"] > 0.1)
        assert np.abs(stars["x"][likely] - row["x"]).max() < 1.2
        assert membership["probability"][likely].sum() == pytest.approx(400, rel=0.1)


def test_members_without_a_field(vetting):
    stars = simulate.field(simulate.King(n_stars=400), n_stars=0, seed=0)
    rng = np.random.default_rng(0)
    stars["parallax"] = rng.normal(5, 0.2, 400) * u.mas
    inspection = analysis.inspect(
        starclust.find_clusters(stars, footprint=vetting.SQUARE), cluster=1
    )
    row = inspection.clusters[0]
    assert row["n_members"] == pytest.approx(400, rel=0.1)
    assert row["parallax"].value == pytest.approx(5, abs=0.04)
    assert row["parallax_error"].value == pytest.approx(0.01, rel=0.5)
    assert "Parallaxes" in titles(inspection.plot(1))


@pytest.mark.filterwarnings("ignore:Most stars inside")
def test_a_result_read_from_its_files(moving, tmp_path):
    moving.result.write(tmp_path)
    result = starclust.read_result(tmp_path)
    with pytest.warns(StarclustWarning, match="astrometry is left out"):
        inspection = analysis.inspect(result, cluster=1)
    assert inspection.profiles[1].r_core == analysis.fit_profile(moving.result, cluster=1).r_core
    assert np.isfinite(inspection.clusters["segregation"][0])
    inspection.plot(1)
    with pytest.raises(InputError, match="not among"):
        inspection.plot(2)
    with pytest.raises(InputError, match="read from files"):
        analysis.completeness(result)


def test_overwriting_removes_the_pages_of_the_earlier_inspection(moving, tmp_path):
    inspection = analysis.inspect(moving.result, cluster=1)
    inspection.write(tmp_path)
    (tmp_path / "cluster_1.png").rename(tmp_path / "cluster_7.png")
    (tmp_path / "cluster_8.png").write_text("the user's own")
    inspection.write(tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.glob("*.png")} == {"cluster_1.png", "cluster_8.png"}


def test_inspect_verb(moving, tmp_path, capsys):
    stars, known = moving.stars.copy(), Table({"name": ["$x_{ é"], "x": [0.0], "y": [0.0]})
    stars["probability"] = 2**62 + np.arange(len(stars))
    stars.write(tmp_path / "stars.ecsv")
    known.write(tmp_path / "known.ecsv")
    command = [
        "inspect",
        str(tmp_path / "stars.ecsv"),
        "-o",
        str(tmp_path / "out"),
        "--cluster",
        "1",
    ]
    command += ["--known", str(tmp_path / "known.ecsv"), "--color", "mag", "color"]
    assert main(command) == 0
    assert "$x_{ é" in capsys.readouterr().out

    table = QTable.read(tmp_path / "out" / "inspection.ecsv")
    assert table["pmra"][0].value == pytest.approx(-9, abs=0.05)
    assert table.meta["inspected"]["color"] == "mag - color"
    assert all(column.info.description for column in table.itercols())
    members = Table.read(tmp_path / "out" / "membership.fits")
    assert members["probability"].sum() == pytest.approx(150, abs=12)
    assert (members[members.colnames[len(stars.columns) - 1]] == 2**62 + members["row"]).all()
    assert (tmp_path / "out" / "cluster_1.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_verbs_on_an_empty_field(tmp_path, capsys):
    path, out = str(tmp_path / "stars.csv"), str(tmp_path / "out")
    assert main(["simulate", "--n-stars", "500", "--seed", "0", "-o", path]) == 0
    assert main(["inspect", path, "-o", out]) == 0
    assert "r_core" in QTable.read(tmp_path / "out" / "inspection.ecsv").colnames
    assert "parent" in QTable.read(tmp_path / "out" / "subclusters.ecsv").colnames
    assert len(Table.read(tmp_path / "out" / "membership.fits")) == 0

    grid = ["--n-stars", "1", "80", "--r-half", "0.2", "--n-trials", "2", "--model", "gaussian"]
    assert main(["completeness", path, "-o", out, *grid]) == 0
    assert list(QTable.read(tmp_path / "out" / "completeness.ecsv")["fraction"]) == [0, 1]
    assert main(["inspect", path, "-o", out, "--overwrite", "--mass", "weight"]) == 1
    assert "no column 'weight'" in capsys.readouterr().err


def test_motions_sharpen_the_profile(moving, vetting):
    plain = analysis.fit_profile(moving.result, cluster=1).n_members
    sifted = analysis.inspect(moving.result, cluster=1).profiles[1]
    assert sifted.n_members.value == pytest.approx(150, abs=8)
    assert sifted.n_members.high - sifted.n_members.low < (plain.high - plain.low) / 3
    truth = vetting.true_half_radius(simulate.King(size=0.2))
    assert sifted.r_half.value == pytest.approx(truth, rel=0.15)


@pytest.mark.filterwarnings("ignore:Most stars inside")
def test_a_clump_that_moves_like_the_field_does_not_take_the_fields_stars(moving, vetting):
    stars = moving.stars.copy()
    donors = np.random.default_rng(0).choice(np.flatnonzero(stars["true_cluster"] == 0), len(stars))
    for name in stars.colnames[3:]:
        stars[name] = stars[name][donors]
    inspection = analysis.inspect(vetting.search(stars), cluster=1)
    assert "moves_like_field" in inspection.clusters["flags"][0]
    assert inspection.membership["probability"].sum() == pytest.approx(150, abs=45)
