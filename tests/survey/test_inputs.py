import shutil
from pathlib import Path

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from survey.skies import CORNER, MIDDLE, QUICK, centers, disc, sky, small

from starclust import InputError, NearestNeighbor, StarclustWarning, survey
from starclust._io import parquet as _parquet
from starclust.survey._input import pieces as _pieces
from starclust.survey._input import source as _source
from starclust.survey._input.selection import Selection
from starclust.survey._run import star_cache
from starclust.survey._run.job import Job
from starclust.survey._tiling import healpix
from starclust.survey._tiling.tiles import PASSES, Tile

WHERE = "mag < 19"


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(_pieces, "PIECE_ROWS", 700)
    monkeypatch.setattr(_parquet, "_BATCH_ROWS", 300)


@pytest.fixture(scope="module")
def stars():
    table = small()
    table["mag"] = np.linspace(10, 20, len(table))
    table["name"] = [f"star {k}" for k in range(len(table))]
    table["n_obs"] = MaskedColumn(np.arange(len(table)), mask=np.arange(len(table)) % 3 == 0)
    return table


@pytest.fixture(scope="module")
def expected(stars, client, tmp_path_factory):
    return survey.find_clusters(stars, tmp_path_factory.mktemp("e"), where=WHERE, scheduler=client)


def as_arrow(table):
    return pa.table({n: pa.array(c.tolist()) for n, c in table.columns.items()})


def write_folder(table, path):
    (path / "more").mkdir(parents=True)
    table[:100].write(path / "more" / "part2.csv")
    table[100:1000].write(path / "more" / "part10.fits")
    table[:0].write(path / "more" / "part11.fits")
    pq.write_table(as_arrow(table[1000:1500]), path / "more" / "part12.parquet")
    table[1500:].write(path / "part1.ecsv")  # `WHERE` selects none of these
    (path / "README.txt").write_text("Not a table")


WRITERS = {
    **dict.fromkeys(["one.fits", "one.fits.gz", "astropy.parquet"], lambda t, path: t.write(path)),
    "arrow.parquet": lambda table, path: pq.write_table(as_arrow(table), path, row_group_size=450),
    "folder": write_folder,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_clusters_and_members(name, stars, expected, client, tmp_path):
    WRITERS[name](stars, tmp_path / name)
    result = survey.find_clusters(tmp_path / name, tmp_path / "out", where=WHERE, scheduler=client)
    assert result.clusters.meta["catalog"] == name
    assert result.clusters.meta["n_searched"] == np.sum(stars["mag"] < 19)
    for column in ("ra", "dec", "area", "n_stars", "significance"):
        assert u.allclose(result.clusters[column], expected.clusters[column], rtol=1e-6)
    members = Table.read(tmp_path / "out" / "members.fits")
    assert np.array_equal(members["row"], Table.read(expected.directory / "members.fits")["row"])
    for column in stars.colnames:
        assert members[column].tolist() == stars[column][members["row"]].tolist()


def test_parquet_is_read_only_in_the_needed_columns(stars, client, tmp_path, monkeypatch):
    pq.write_table(as_arrow(stars), tmp_path / "stars.parquet")
    asked, batches = [], _parquet._batches

    def noting(file, columns, rows):
        if columns is not None or rows[-1] >= len(rows):  # not the first rows, which are a sample
            asked.append(columns)
        return batches(file, columns, rows)

    monkeypatch.setattr(_parquet, "_batches", noting)
    survey.find_clusters(tmp_path / "stars.parquet", tmp_path / "o", where=WHERE, scheduler=client)
    assert asked == [["ra", "dec", "mag"]] * 4 + [None] * 3  # a trial, the pieces, the members


@pytest.mark.parametrize("suffix", ["fits", "parquet"])
def test_pieces_keep_units_frames_and_masks(suffix, stars, client, tmp_path):
    old = centers(stars).fk4
    table = Table({"alpha": MaskedColumn(old.ra.rad, unit="rad"), "delta": old.dec.rad * u.rad})
    table["alpha"].mask[650:1450] = True
    table.write(path := tmp_path / f"stars.{suffix}")
    options = {"frame": "fk4"}
    if suffix == "fits":
        fits.setval(path, "RADESYS", value=options.pop("frame").upper())
    with pytest.warns(StarclustWarning, match="800 of 1,600 rows have no usable position") as seen:
        result = survey.find_clusters(path, tmp_path / "out", scheduler=client, **options)
    assert len(seen) == 1
    assert centers(result.clusters[0]).separation(sky(MIDDLE)) < 0.02 * u.deg


def test_a_piece_near_ra_zero_is_not_suspected_of_being_in_hours(client, tmp_path):
    table = disc((24, -19), 1, 1500)["ra", "dec"]
    table.sort("ra")
    table[:600]["dec"] += np.linspace(-6, 6, 600)
    pq.write_table(as_arrow(table), tmp_path / "stars.parquet")
    result = survey.find_clusters(tmp_path / "stars.parquet", tmp_path / "out", scheduler=client)
    assert result.complete


def test_files_that_differ_in_units_and_types(stars, client, tmp_path):
    first, second = Table(stars[:800], copy=True), Table(stars[800:], copy=True)
    first["ra"], second["name"] = first["ra"].to(u.rad), 7
    first.write(tmp_path / "a.fits")
    second.write(tmp_path / "b.fits")
    with pytest.warns(StarclustWarning, match="different units to ra"):
        survey.find_clusters(tmp_path, tmp_path / "out", scheduler=client)
    members = Table.read(tmp_path / "out" / "members.fits")
    assert np.sum(members["truth"]) >= 90
    assert members["name"].tolist() == [f"star {k}" if k < 800 else "7" for k in members["row"]]


def test_hats_as_written_by_lsdb(client, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("hats_catalog.zip"), tmp_path)
    collection = tmp_path / "simulated"
    partition = next((collection / "simulated").rglob("Npix=*"))
    shutil.copy(partition, collection / "simulated" / "dataset" / "data_thumbnail.parquet")
    result = survey.find_clusters(collection, tmp_path / "out", where="mag > 0", scheduler=client)
    members = Table.read(tmp_path / "out" / "members.fits")
    assert result.clusters.meta["columns"] == ["lon_mean", "lat_mean"]
    assert result.clusters.meta["n_rows"] == 2500  # neither the margin cache nor the thumbnail
    assert np.sum(centers(result.clusters).separation(sky(CORNER)) < 0.5 * u.deg) == 1
    assert len(set(members["source_id"][members["is_member"]])) >= 90

    partition.unlink()
    with pytest.warns(StarclustWarning, match="should have 2,500 rows"):
        _source.open_source(collection / "simulated", None, tmp_path / "out")


@pytest.mark.parametrize("suffix", ["fits", "parquet"])
def test_a_truncated_file_is_named(suffix, stars, client, tmp_path):
    (tmp_path / "in").mkdir()
    stars.write(tmp_path / "in" / "a.fits")
    stars.write(path := tmp_path / "in" / f"b.{suffix}")
    path.write_bytes(path.read_bytes()[:30_000])
    with pytest.raises(InputError, match=rf"b\.{suffix}.*truncated"):
        survey.find_clusters(tmp_path / "in", tmp_path / "out", scheduler=client)


def test_folders_that_are_not_what_they_seem(stars, tmp_path):
    with pytest.raises(InputError, match="no file or folder"):
        survey.find_clusters(tmp_path / "absent", tmp_path / "out")
    with pytest.raises(InputError, match="holds no tables"):
        survey.find_clusters(tmp_path, tmp_path / "out")
    with pytest.raises(InputError, match="mixed with the catalogue"):
        survey.find_clusters(tmp_path, tmp_path)
    (tmp_path / "out").mkdir()
    for name in ("a.fits", "b.fits.part", "out/members.fits"):
        stars[:10].write(tmp_path / name, format="fits")
    with pytest.warns(StarclustWarning, match=r"left out: b\.fits\.part"):
        assert len(_source.open_source(tmp_path, None, tmp_path / "out").pieces) == 1


def test_views_and_the_keys_of_hive_folders_reach_the_members(stars, client, tmp_path):
    table = as_arrow(stars)
    table = table.set_column(5, "name", table["name"].cast(pa.string_view()))
    folders = [
        "night=7/field=M%2067",
        "night=10/field=__HIVE_DEFAULT_PARTITION__",
        "night=11/field=b",
    ]
    for k, folder in enumerate(folders):
        (tmp_path / "in" / folder).mkdir(parents=True)
        pq.write_table(table[700 * k : 700 * k + 700], tmp_path / "in" / folder / "0.parquet")
    options = {"where": "night < 11", "scheduler": client, **QUICK}
    result = survey.find_clusters(tmp_path / "in", tmp_path / "out", **options)
    members = Table.read(tmp_path / "out" / "members.fits")
    assert result.clusters.meta["n_searched"] == 1400
    assert members["name"].tolist() == stars["name"][members["row"]].tolist()
    assert members["night"].tolist() == [7 if row < 700 else 10 for row in members["row"]]
    assert members["field"].tolist() == ["M 67" if row < 700 else "" for row in members["row"]]


def write_hats(table, path, order=2, kind="object", is_sorted=True):
    """Write a HATS catalogue, and return its rows in the order of its files."""
    cells = healpix.cells_of(np.column_stack([table["ra"], table["dec"]]))
    partition = healpix.coarsen(cells, order)
    index = np.argsort(cells if is_sorted else partition, kind="stable")
    folder = path / "dataset" / f"Norder={order}" / "Dir=0"
    folder.mkdir(parents=True)
    for cell in np.unique(partition):
        part = as_arrow(table[index[partition[index] == cell]])
        pq.write_table(part, folder / f"Npix={cell}.parquet", row_group_size=400)
    (path / "hats.properties").write_text(
        f"dataproduct_type={kind}\nhats_col_ra=ra\nhats_col_dec=dec"
    )
    return table[index]


@pytest.mark.parametrize("is_sorted", [True, False])
def test_hats_partitions_give_in_place_what_a_sorted_copy_does(is_sorted, tmp_path, monkeypatch):
    monkeypatch.setattr(star_cache, "_BLOCK", 16)
    monkeypatch.setattr(star_cache, "_LANDMARKS", 100)
    table = disc(CORNER, 9, 4000)
    table["mag"] = np.linspace(10, 20, len(table))
    table = write_hats(table, tmp_path / "in", is_sorted=is_sorted)
    source = _source.open_source(tmp_path / "in", None, tmp_path / "out")
    selection = Selection(source.defaults, WHERE, finder=NearestNeighbor(weights="mag"))
    job = Job(tmp_path / "out", selection.finder, "local", None, selection, 1000, 0)
    summaries = [star_cache.store_piece(job, k, p, True) for k, p in enumerate(source.pieces)]
    assert sum(path.stat().st_size for path in job.stars.iterdir()) < 8 * len(table)
    store = star_cache.Store.of(job, source, summaries, PASSES[0])
    cells = healpix.cells_of(np.column_stack([table["ra"], table["dec"]]))
    for order, step in [(2, 1), (4, 5), (7, 400)]:
        for cell in np.unique(healpix.coarsen(cells, order))[::step]:
            ranges = Tile.at(order, int(cell), 0).ranges
            inside = ((cells[:, None] >= ranges[:, 0]) & (cells[:, None] < ranges[:, 1])).any(
                axis=1
            )
            rows = np.flatnonzero(inside & (table["mag"] < 19))
            fetched = store.near(ranges).fetch(ranges, selection)
            assert sorted(fetched.rows) == rows.tolist()
            assert np.array_equal(fetched.values[0], table["mag"][fetched.rows])
            count = store.count(np.array([Tile.at(order, int(cell), 0).span]))[0]
            true = np.sum((healpix.coarsen(cells, order) == cell) & (table["mag"] < 19))
            assert bool(true) <= count == pytest.approx(true, abs=14)


@pytest.mark.parametrize("part", ["", "dataset"])
def test_a_margin_cache_is_refused(part, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("hats_catalog.zip"), tmp_path)
    with pytest.raises(InputError, match=r"HATS margin cache.*objects, simulated, instead"):
        survey.find_clusters(tmp_path / "simulated" / "simulated_300arcs" / part, tmp_path / "out")


def test_a_hats_table_of_sources_counts_each_star_once(client, tmp_path):
    objects = disc(MIDDLE, 1, 400, [(*MIDDLE, 0.03, 60)])
    rng = np.random.default_rng(0)
    sources = objects[np.repeat(np.arange(len(objects)), rng.integers(1, 25, len(objects)))]
    for name in ("ra", "dec"):
        sources[name] += rng.normal(0, 0.05 / 3600, len(sources))
    write_hats(sources, tmp_path / "in", kind="source")
    assert _source.open_source(tmp_path / "in", None, tmp_path / "out").is_repeated
    with pytest.warns(StarclustWarning, match="In tile 1-0: .*arcsec"):
        result = survey.find_clusters(tmp_path / "in", tmp_path / "out", scheduler=client)
    (found,) = result.clusters
    assert centers(found).separation(sky(MIDDLE)) < 0.02 * u.deg
    assert "merge_radius" in result.tiles["parameters"][0]


def test_identifiers_stay_exact_if_the_members_from_one_file_have_none(client, tmp_path):
    table = small()
    table["source_id"] = MaskedColumn(table["source_id"], mask=np.arange(len(table)) < 300)
    (tmp_path / "in").mkdir()
    table[:300].write(tmp_path / "in" / "part1.csv")
    table[300:].write(tmp_path / "in" / "part2.csv")
    survey.find_clusters(tmp_path / "in", tmp_path / "out", scheduler=client, **QUICK)
    members = Table.read(tmp_path / "out" / "members.fits")
    assert 0 < members["source_id"].mask.sum() < len(members)
    assert members["source_id"].tolist() == table["source_id"][members["row"]].tolist()


def test_measurements_are_read_as_in_a_single_search(client, tmp_path):
    """Galactic motions in arcsec/yr without a unit, tagged names, and a word among parallaxes."""
    table, rng = small(), np.random.default_rng(1)
    is_member = table["truth"] > 0
    motions = rng.normal(0, np.where(is_member, 0.1, 5), (2, len(table))) + [[3], [-4]] * is_member
    pmra, pmdec = motions * u.mas / u.yr
    galactic = SkyCoord(table["ra"], table["dec"], pm_ra_cosdec=pmra, pm_dec=pmdec).galactic
    for name, values in ("pml_2", galactic.pm_l_cosb), ("pmb_2", galactic.pm_b):
        table[name], table[f"e_{name}"] = values.to_value(u.arcsec / u.yr), 1e-4
    parallaxes = rng.normal(np.where(is_member, 1, 0.5), np.where(is_member, 0.05, 0.2))
    table["plx_2"], table["e_plx_2"] = ["none seen", *map(str, parallaxes[1:])], 0.05
    table.write(path := tmp_path / "stars.csv")
    with pytest.warns(StarclustWarning) as notes:
        result = survey.find_clusters(path, tmp_path / "out", method="comoving", scheduler=client)
    assert sum("read in arcsec / yr" in str(note.message) for note in notes) == 1
    (row,) = result.clusters
    found = [row[name].value for name in ("pmra", "pmdec", "parallax")]
    assert found == pytest.approx([3, -4, 1], abs=0.05)
    assert "pml_2, pmb_2 (arcsec/yr); errors: e_pml_2, e_pmb_2; Galactic" in repr(result)
    assert "set aside: 1 without a proper motion or parallax" in repr(result)
