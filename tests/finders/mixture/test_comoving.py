"""The search by motion: what it finds, what it must not find, and how it reads a table."""

import astropy.units as u
import numpy as np
import pytest
import shapely
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from matplotlib import pyplot

import starclust
from starclust import Comoving, InputError, StarclustWarning, analysis, simulate
from starclust._cli import main

MAS_YR = u.mas / u.yr
NAMES = ("pmra", "pmdec", "parallax")
ERRORS = [f"{name}_error" for name in NAMES]


def king(n_stars=60, size=2, distance=800, motion=(3, -4), **more):
    more |= {"distance": distance * u.pc, "proper_motion": motion * MAS_YR}
    return simulate.King(n_stars=n_stars, size=size * u.arcmin, **more)


def sky(*clusters, n_stars=1500, size=1, center=(100, 10), seed=1, **more):
    more |= {"center": SkyCoord(*center, unit="deg"), "astrometry": True, "seed": seed}
    return simulate.field(clusters, n_stars=n_stars, size=size * u.deg, **more)


def search(stars, **options):
    return starclust.find_clusters(stars, method=Comoving(**options))


def f1(result, stars, truth=1):
    is_member = np.asarray(stars["true_cluster"] == truth)
    both = np.bincount(result.labels, is_member)
    return max((2 * both / (np.bincount(result.labels) + is_member.sum()))[1:], default=0)


def measured(stars, rows, mean, spread, seed=0):
    """Give some rows true values about a mean, and measure them with their errors."""
    rng = np.random.default_rng(seed)
    for name, middle, width in zip(NAMES, mean, spread, strict=True):
        stars[name][rows] = rng.normal(middle, np.hypot(width, stars[f"{name}_error"][rows]))


@pytest.fixture(scope="module")
def stars():
    return sky(king(), correlations=True)


@pytest.fixture(scope="module")
def result(stars):
    return search(stars)


def test_a_cluster_has_its_motion_members_and_size(stars, result):
    (row,) = result.clusters
    for name, true in zip(NAMES, stars.meta["true_astrometry"][0], strict=True):
        assert abs(row[name].value - true) < 3.5 * row[f"{name}_error"].value < 0.15
    assert row["pmra_spread"].value == pytest.approx(0.5 / 4.74 / 0.8, rel=0.5)
    assert row["n_members"] == pytest.approx(60, abs=6)
    members = SkyCoord(stars["ra"], stars["dec"])[stars["true_cluster"] == 1]
    r_half = np.median(members.separation(SkyCoord(row["ra"], row["dec"])))
    assert u.isclose(row["r_half"], r_half, rtol=0.15)
    assert row["false_alarm"] < 1e-10
    assert f1(result, stars) > 0.93
    assert all(column.info.description for column in result.clusters.itercols())


def test_members_are_the_likely_stars_and_lie_within_the_boundary(result):
    np.testing.assert_array_equal(result.labels > 0, result.probability >= 0.5)
    assert result.clusters["n_stars"][0] == np.count_nonzero(result.labels)
    findings = result._findings
    assert shapely.contains_xy(
        findings.boundaries[0], *findings.positions[result.labels > 0].T
    ).all()


def test_the_maps_show_the_stars_that_move_with_the_cluster(result):
    maps, everyone = result.density, result.with_method("multiscale").density
    assert np.nanmedian(maps.background) < np.nanmedian(everyone.background) / 10
    assert np.nanmax(maps.data) > 20 * np.nanmedian(maps.background)


def test_the_errors_of_the_mean_match_its_scatter():
    pulls = []
    for seed in range(8):
        table = sky(king(distance=1500), n_stars=400, size=0.5, seed=seed)
        row = search(table).clusters[0]
        for name, true in zip(NAMES, table.meta["true_astrometry"][0], strict=True):
            pulls.append((row[name].value - true) / row[f"{name}_error"].value)
    assert 0.65 < np.sqrt(np.mean(np.square(pulls))) < 1.4  # 99% of samples of 24


def test_two_clusters_on_one_line_of_sight_are_told_apart():
    table = sky(king(), king(distance=2000, motion=(-1, 0.5)))
    found = search(table)
    assert len(found.clusters) == 2
    assert min(f1(found, table, 1), f1(found, table, 2)) > 0.8
    assert shapely.intersects(*found._findings.boundaries)


def test_a_nearby_cluster_that_fills_the_frame_is_one_piece():
    hyades = king(250, 240, 47, (104, -28), radial_velocity=39 * u.km / u.s)
    table = sky(hyades, size=25, center=(67, 16))
    found = search(table)
    assert len(found.clusters) == 1
    assert f1(found, table) > 0.95


def test_a_cluster_without_any_concentration_is_found_by_being_cold():
    table = sky()
    table["true_cluster"][:100] = 1
    measured(table, slice(100), (12, -20, 4), (0.4, 0.4, 0.03))
    assert f1(search(table), table) > 0.9


def within(table, radius):
    center = SkyCoord(100, 10, unit="deg")
    return table[SkyCoord(table["ra"], table["dec"]).separation(center) < radius * u.arcmin]


@pytest.mark.parametrize("distance", [1500, 12_000])
def test_a_cone_of_one_half_member_radius_keeps_its_members(distance):
    cluster = king(800, 4, distance, (-1, 0.5), center=(0, 0) * u.arcmin)
    whole = sky(cluster, n_stars=6000, size=0.5)
    members = whole[whole["true_cluster"] == 1]
    radii = SkyCoord(members["ra"], members["dec"]).separation(SkyCoord(100, 10, unit="deg"))
    table = within(whole, np.median(radii.arcmin))
    found = search(table)
    (row,) = found.clusters
    assert "little_field" not in row["flags"]
    assert row["n_members"] == pytest.approx(400, rel=0.1)
    assert f1(found, table) > 0.85


def test_a_list_of_members_is_one_cluster_with_a_flag():
    table = sky(king(200, 5), n_stars=100)
    (row,) = search(table[table["true_cluster"] == 1]).clusters
    assert "little_field" in row["flags"]
    assert row["n_stars"] > 190


@pytest.mark.parametrize("distance", [300, 1000, 3000])
def test_a_short_list_of_members_loses_none_to_the_field(distance):
    table = sky(king(25, 5, distance), n_stars=100)
    assert search(table[table["true_cluster"] == 1]).clusters["n_stars"].tolist() == [25]


def test_the_outer_disc_in_a_small_cone_is_not_taken_for_a_cold_cluster(recwarn):
    alarms = 0
    for seed in range(6):
        table = sky(n_stars=150, size=0.06, seed=seed)
        faintest = np.argsort(table["parallax_error"])[-55:]
        measured(table, faintest, (-1.2, 2.1, 0.1), (0.3, 0.3, 0.04), seed)
        alarms += np.isfinite(search(table).clusters["pmra"]).any()
    alarms += sum("beyond the edge" in str(warning.message) for warning in recwarn)
    assert alarms <= 1  # a rate of 2.5% gives more in 1% of such tests


def test_a_field_that_is_cut_to_a_narrow_box_is_not_taken_for_a_cold_cluster():
    table, rng = sky(n_stars=300), np.random.default_rng(3)
    for name, middle, width in zip(NAMES, (2, -3, 1), (0.5, 0.5, 0.1), strict=True):
        table[name][:] = rng.uniform(middle - width, middle + width, len(table))
    assert not len(search(table).clusters)


def test_a_shift_in_ra_and_the_order_of_the_rows_change_nothing():
    table = sky(king(distance=2000, motion=(-0.3, -1)), n_stars=8000)
    table = table[(abs(table["pmra"]) < 2) & (abs(table["pmdec"] + 1) < 2)]
    order = np.random.default_rng(0).permutation(len(table))
    moved = table[order]
    moved["ra"] += 123.456
    expected = search(table).probability[order]
    assert expected.sum() > 30
    np.testing.assert_allclose(search(moved).probability, expected, atol=0.002)


def test_neighbours_that_one_fit_takes_together_are_split():
    pair = [king(150, 4, 400, (1 + 0.03 * x, -1), center=(x, 0) * u.arcmin) for x in (-9, 9)]
    table = sky(*pair, n_stars=300)
    found = search(table)
    assert len(found.clusters) == 2
    assert min(f1(found, table, 1), f1(found, table, 2)) > 0.8


def test_a_core_and_its_offset_halo_are_one_cluster():
    table = sky(king(300, 0.7), king(300, 6, center=(2, 0) * u.arcmin))
    assert search(table).clusters["n_members"].tolist() == pytest.approx([600], abs=30)


def test_a_common_halo_does_not_join_two_clusters():
    cores = [king(120, 0.6, center=(x, 0) * u.arcmin) for x in (-12, 12)]
    table = sky(*cores, king(200, 10))
    labels = search(table).labels
    first, second = (np.bincount(labels[table["true_cluster"] == k]).argmax() for k in (1, 2))
    assert 0 < first != second > 0  # the halo may join either, or be a third peak


def test_a_dwarf_galaxy_is_found_among_quasars_that_are_no_cluster():
    table = sky(king(150, 3, 80_000, (0.6, -0.9)), center=(210, 14))
    quasars = np.flatnonzero(table["true_cluster"] == 0)[:300]
    measured(table, quasars, (0, 0, -0.02), (0, 0, 0))
    (row,) = search(table).clusters
    assert row["pmdec"].value == pytest.approx(-0.9, abs=0.1)


def test_the_quasars_do_not_take_the_outskirts_of_a_dwarf_galaxy_that_barely_moves():
    table = sky(king(800, 10, 80_000, (-0.1, 0.05)), center=(210, 14))
    quasars = np.flatnonzero(table["true_cluster"] == 0)[:70]
    measured(table, quasars, (0, 0, -0.02), (0, 0, 0))
    (row,) = search(table).clusters
    assert row["n_members"] == pytest.approx(np.count_nonzero(table["true_cluster"]), rel=0.1)


def test_wide_binaries_do_not_make_clusters():
    table, rng = sky(n_stars=2000), np.random.default_rng(1)
    pairs = table[np.argsort(table["parallax_error"])[:600:4]]
    pairs["dec"] += rng.uniform(2, 10, len(pairs)) / 3600
    measured(pairs, slice(None), [pairs[name].copy() for name in NAMES], (0.02, 0.02, 0))
    assert not len(search(vstack([table, pairs]), min_members=2).clusters)


def test_a_distant_stream_across_the_field_is_no_cluster():
    table = sky(n_stars=3000)
    measured(table, slice(300), (-1.5, -2.5, 0.04), (0.15, 0.15, 0.01))
    assert not len(search(table).clusters)


def test_a_table_cut_to_a_box_shows_its_cluster_and_no_edges():
    table = sky(king(distance=2000, motion=(-0.3, -1)), n_stars=12_000)
    keep = (
        (abs(table["pmra"]) < 1)
        & (abs(table["pmdec"] + 1) < 1)
        & (abs(table["parallax"] - 0.5) < 0.3)
    )
    found = search(table[keep])
    assert found.clusters["pmra"].value == pytest.approx([-0.3], abs=0.05)


def test_what_the_positions_alone_show_is_reported_and_flagged():
    table = sky(king(150, 1))
    donors = sky(n_stars=150, seed=2)
    for name in (*NAMES, *ERRORS):
        table[name][table["true_cluster"] == 1] = donors[name]
    (row,) = search(table).clusters
    assert "no_common_motion" in row["flags"]
    assert np.isnan(row["pmra"])
    assert row["n_members"] == pytest.approx(150, abs=35)


def test_the_outskirts_of_a_cluster_beyond_the_edge_get_a_note_and_no_row():
    table = sky(king(1000, 8, center=(-20, 0) * u.arcmin), n_stars=6000, size=1.5)
    offsets = (table["ra"] - 100) * 60
    side = np.sign(np.median(offsets[table["true_cluster"] == 1]))
    with pytest.warns(
        StarclustWarning, match=r"share the motion \((2\.9|3\.0)\d, -.* beyond the edge"
    ):
        assert not len(search(table[offsets * side < -2]).clusters)


@pytest.mark.filterwarnings("ignore::starclust.StarclustWarning")
@pytest.mark.parametrize(("offset", "n_rows"), [(12, 1), (31, 0)])
def test_a_wide_sparse_group_is_listed_only_if_it_peaks_clear_of_the_edge(offset, n_rows):
    table = sky(n_stars=1200)
    east, north = (table["ra"] - 100) * 60, (table["dec"] - 10) * 60
    # Take the members at even steps of a Plummer profile's summed density, so that they follow it.
    order = np.argsort(east)
    summed = np.cumsum((1 + ((east - offset) ** 2 + north**2) / 22**2)[order] ** -2)
    members = order[np.searchsorted(summed, (np.arange(50) + 0.5) / 50 * summed[-1])]
    measured(table, members, (12, -20, 4), (0.4, 0.4, 0.03))
    assert len(search(table).clusters) == n_rows


def test_empty_fields_seldom_raise_an_alarm():
    alarms = sum(len(search(sky(n_stars=500, seed=seed)).clusters) for seed in range(12))
    assert alarms <= 2  # a rate of 5% gives more in 2% of such tests


def test_a_field_on_the_pole_has_its_motions_in_one_frame():
    table = sky(king(motion=(15, 5), size=4), center=(40, 89.9))
    found = search(table)
    assert len(found.clusters) == 1
    assert f1(found, table) > 0.93


def test_names_and_units_are_those_of_the_table(stars, result):
    table = Table({"RAJ2000": stars["ra"], "DEJ2000": stars["dec"]})
    for ours, theirs in zip(NAMES, ("mu_a", "mu_d", "pi"), strict=True):
        unit = u.arcsec if ours == "parallax" else u.arcsec / u.yr
        table[theirs] = stars[ours].quantity.to(unit)
        table[f"e_{theirs}"] = stars[f"{ours}_error"].quantity.to(unit)
    table["mu_amu_dcor"] = stars["pmra_pmdec_corr"]
    table["pimu_acor"], table["pimu_dcor"] = (
        stars["parallax_pmra_corr"],
        stars["parallax_pmdec_corr"],
    )
    found = search(table, proper_motion=("mu_a", "mu_d"), parallax="pi")
    np.testing.assert_allclose(found.probability, result.probability, atol=0.01)


@pytest.mark.parametrize(
    ("dropped", "source"),
    [
        (ERRORS[:2], "those of parallax"),
        (ERRORS, "phot_g_mean_mag"),
        ([*ERRORS, "phot_g_mean_mag"], "negative parallaxes"),
        ([*ERRORS, "phot_g_mean_mag", "parallax"], "typical error"),
    ],
)
def test_missing_errors_are_estimated_with_a_note(stars, dropped, source):
    table = stars[[name for name in stars.colnames if name not in dropped]]
    with pytest.warns(StarclustWarning, match=f"estimated from.*{source}"):
        found = search(table)
    assert len(found.clusters) == 1
    assert f1(found, stars) > 0.8


def test_motions_without_parallaxes_suffice(stars):
    found = search(stars[[name for name in stars.colnames if "parallax" not in name]])
    assert f1(found, stars) > 0.85
    assert np.isnan(found.clusters["parallax"]).all()


def test_a_skycoord_gives_its_motions_in_any_frame(stars):
    motions = {"pm_ra_cosdec": stars["pmra"].quantity, "pm_dec": stars["pmdec"].quantity}
    coords = SkyCoord(stars["ra"], stars["dec"], **motions).galactic
    with pytest.warns(StarclustWarning, match="errors of pmra, pmdec were not found"):
        (row,) = search(coords).clusters
    assert (row["pmra"].value, row["pmdec"].value) == pytest.approx((3, -4), abs=0.15)
    with pytest.raises(InputError, match="no distances"):
        starclust.find_clusters(coords, ndim=3)


def test_rows_without_astrometry_are_counted_and_set_aside(stars):
    table = Table(stars, masked=True)
    rows = np.flatnonzero(table["true_cluster"])[:9]
    table["pmra"].mask[rows[:3]], table["parallax"][rows[3:6]] = True, -999
    for name in NAMES:
        table[name][rows[6:]] = 0
    with pytest.warns(StarclustWarning, match="9 of 1,560 rows lack"):
        found = search(table)
    assert not found.probability[rows].any()
    assert found.clusters["n_stars"][0] > 40


def test_bad_tables_are_refused(stars):
    with pytest.raises(InputError, match=r"looked for pmra, .* and for pmdec, .* among: ra, dec"):
        search(stars["ra", "dec", "parallax"])
    with pytest.raises(InputError, match="Too few stars: 12 have"):
        search(stars[:12])
    with pytest.raises(InputError, match="two dimensions only"):
        starclust.find_clusters(stars, method="comoving", ndim=3)


def test_a_result_is_written_and_read_whole(result, tmp_path):
    result.write(tmp_path)
    back = starclust.read_result(tmp_path)
    np.testing.assert_array_equal(back.probability, result.probability)
    members = Table.read(tmp_path / "members.fits", hdu="MEMBERS")
    np.testing.assert_array_equal(members["probability"], result.probability[members["row"]])
    assert back.clusters["pmra"][0] == result.clusters["pmra"][0]
    panel = back.plot().axes[-1]
    drawn = panel.collections[1].get_offsets()
    np.testing.assert_array_equal(drawn[:, 0], members["pmra"])
    pyplot.close("all")


def test_the_default_method_points_to_this_one(stars, result):
    assert "--method comoving" in repr(starclust.find_clusters(stars)).splitlines()[-1]
    assert "--method" not in repr(result) + repr(starclust.find_clusters(stars["ra", "dec"]))
    assert result.with_method("nn").probability is None


def test_it_is_compared_with_the_other_methods(stars, tmp_path):
    comparison = starclust.compare_methods(stars, methods=["comoving", "multiscale"])
    assert comparison.clusters["n_methods"].tolist() == [2]
    comparison.write(tmp_path)


def test_completeness_injects_stars_that_move_together(result):
    table = analysis.completeness(result, n_stars=30, r_half=6 * u.arcmin, n_trials=3).table
    assert table["n_recovered"][0] >= 2  # by position alone they stand out by about 2 sigma


def test_the_command_line_names_columns(stars, tmp_path, capsys):
    table = stars.copy()
    table.rename_columns(["pmra", "pmdec"], ["a", "b"])
    table.write(path := tmp_path / "stars.ecsv")
    flags = ["--method", "comoving", "--proper-motion", "a", "b", "-o", str(tmp_path / "out")]
    assert main(["find", str(path), *flags]) == 0
    assert "1 cluster among 1,560 stars (comoving)" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::starclust.StarclustWarning")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("gaia/m36.csv", [(-0.22, -3.41, 0.84), (0.26, -2.36, 0.76)]),
        ("gaia/praesepe.csv", [(-36.0, -12.9, 5.38)]),
        ("gaia/bootes1.vot", [(-0.39, -1.07, 0.0)]),
        ("hard/ngc2477.csv", [(-2.43, 0.91, 0.69)]),
        ("gaia/control_ra45_dec0.parquet", []),
    ],
)
def test_real_fields_give_the_published_motions(catalogues, name, expected):
    clusters = starclust.find_clusters(catalogues / name, method="comoving").clusters
    found = np.column_stack([clusters[column].value for column in NAMES])
    np.testing.assert_allclose(found, np.reshape(expected, (-1, 3)), atol=0.15)
