import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import starclust
from starclust import InputError, simulate
from starclust._cli import main
from starclust._models.isochrone_files import read_isochrones

SKY = {"size": 0.5 * u.deg, "center": SkyCoord(100, 10, unit="deg"), "astrometry": True, "seed": 1}


def cluster(**options):
    defaults = {"n_stars": 2000, "size": 1 * u.arcmin, "distance": 500 * u.pc, "age": 1 * u.Gyr}
    return simulate.King(**defaults | options)


def test_members_lie_on_the_isochrone_with_binaries_above_it():
    stars = simulate.field(cluster(a_v=0), n_stars=0, **SKY)
    (isochrone,) = read_isochrones(None, ["gaia_g", "gaia_bp", "gaia_rp"], 1 * u.Gyr, 0)
    g, bp, rp = isochrone.magnitudes[isochrone.masses < 1.3][::-1].T
    color = stars["phot_bp_mean_mag"] - stars["phot_rp_mean_mag"]
    absolute = stars["phot_g_mean_mag"] - 5 * np.log10(50)
    lift = (np.interp(color, bp - rp, g) - absolute)[(absolute > 4) & (absolute < 7)]
    assert np.quantile(lift, 0.3) == pytest.approx(0, abs=0.03)
    assert 0.6 < np.quantile(lift, 0.99) < 0.85
    # Kroupa's mean mass below 2.2 solar masses is 0.36, and a fifth more with companions.
    assert stars.meta["true_parameters"][0]["mass"] > 0.36 * 1.2 * len(stars)
    assert np.median(stars["parallax"]) == pytest.approx(2 - 0.025, abs=0.01)


def test_extinction_reddens_and_positions_stay():
    clear, dusty = (simulate.field(cluster(a_v=a_v), n_stars=0, **SKY) for a_v in (0, 1 * u.mag))
    bluest = [
        np.quantile(s["phot_bp_mean_mag"] - s["phot_rp_mean_mag"], 0.02) for s in (clear, dusty)
    ]
    assert bluest[1] - bluest[0] == pytest.approx(0.5, abs=0.07)
    plain = simulate.field(cluster(age=None), n_stars=0, **SKY)
    assert np.array_equal(plain["ra"], dusty["ra"])
    assert "phot_bp_mean_mag" not in plain.colnames


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age": 100}, "age must be one value with a unit"),
        ({"age": 50 * u.Gyr}, "No isochrone is near that age"),
        ({"a_v": -1}, "a_v must be at least 0"),
        ({"metallicity": 1}, "metallicity must be"),
        ({"distance": 5 * u.Mpc}, "Hardly a star"),
    ],
)
def test_bad_clusters_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate.field(cluster(**options), n_stars=0, **SKY)


def test_an_age_needs_astrometry():
    with pytest.raises(InputError, match="need astrometry=True"):
        simulate.field(simulate.King(age=1 * u.Gyr))


def test_the_command_makes_a_field_that_the_isochrone_filter_searches_unaided(tmp_path, capsys):
    flags = "--center 100 60 --size 0.5deg --astrometry --n-stars 600 --seed 1 --cluster king"
    flags += " n_stars=40 size=1arcmin distance=10kpc age=12Gyr a_v=0 metallicity=-1.5"
    assert main(["simulate", "-o", str(tmp_path / "stars.ecsv"), *flags.split()]) == 0
    assert "log age 10.08, A_V 0.00" in capsys.readouterr().out
    stars = Table.read(tmp_path / "stars.ecsv")
    finder = starclust.IsochroneFilter(distance=(5 * u.kpc, 20 * u.kpc))
    (row,) = starclust.find_clusters(stars, method=finder).clusters
    assert row["distance_modulus"].value == pytest.approx(15, abs=0.3)

    # A colour serves as two bands do, and the search's bands are recorded.
    stars["bp_rp"] = stars["phot_bp_mean_mag"] - stars["phot_rp_mean_mag"]
    with pytest.warns(starclust.StarclustWarning, match="errors"):
        result = starclust.find_clusters(
            stars["ra", "dec", "phot_g_mean_mag", "bp_rp"], method=finder
        )
    assert result.clusters["distance_modulus"].value == pytest.approx([15], abs=0.3)
    assert result.clusters.meta["parameters"]["bands"]["bp_rp"] == "gaia_bp-gaia_rp"
    result.write(tmp_path / "out")
    assert starclust.read_result(tmp_path / "out")._findings.sequences.color == ("bp_rp",)
