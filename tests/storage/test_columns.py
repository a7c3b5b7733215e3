"""Whatever columns the input has, members.fits is valid and holds their values."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time, TimeDelta
from astropy.utils.masked import Masked
from storage.handmade import make_result

from starclust import StarclustWarning, read_result


def cycle(values, dtype=None, mask=None, **details):
    def make(n):
        data = np.empty(len(values), dtype or np.array(values).dtype)
        data[:] = values
        data = data[np.arange(n) % len(values)]
        if mask is None:
            return Column(data, **details)
        return MaskedColumn(data, mask=np.resize(np.array(mask, bool), n), **details)

    return make


EXACT = {
    "source_id": cycle([2**63 - 1, 6917528997577384321, -(2**63)]),
    "unsigned": cycle([2**64 - 1, 0], np.uint64),
    "masked_id": cycle([-(2**63), 999999, 5, 2**62 + 1], mask=[0, 0, 1, 0]),
    "masked_short": cycle([-32768, 16959, 1], np.int16, mask=[0, 0, 1]),
    "masked_byte": cycle([0, 255, 63], np.uint8, mask=[0, 0, 1]),
    "masked_unsigned": cycle([2**64 - 1, 3], np.uint64, mask=[0, 1]),
    "signed_byte": cycle([-128, 127, 2], np.int8),
    "flag": cycle([True, False]),
    "masked_flag": cycle([True, False, True], mask=[0, 0, 1]),
    "half": cycle([0.5, 2.25], np.float16),
    "masked_float": cycle([0.1, 7.0], mask=[0, 1], unit="mas/yr", meta={"ucd": "pos.pm"}),
    "complex": cycle([1 + 2j, 3j]),
    "text": cycle(["Gaia DR3 1", "back\\slash", "it's"]),
    "greek": cycle(["\u03b1 Per", "two\nlines", "\u661f\\n", "x"], mask=[0, 0, 0, 1]),
    "vector": lambda n: np.arange(6.0 * n).reshape(n, 2, 3),
    "BP-RP": cycle([1.0], unit=u.ABmag, description="Colour \u00b1 " + "very long's " * 20),
    "BP_RP": cycle([2.0], unit="%"),
    "b": cycle([3.0], unit=u.Unit("furlongs per star", parse_strict="silent")),
    "B": cycle([4.0], unit=u.electron / u.s),
    "\u03bc (mas)": cycle([5.0], unit=u.dex(u.cm / u.s**2)),
    "n" * 90: cycle([6.0], unit=u.one),
    "cluster_id": cycle([77]),
    "ROW": cycle([88]),
}
CONVERTED = {
    "objects": cycle(["a", None, 3.5, [1, 2]], object),
    "object_ids": cycle([2**60 + 1, None], object),
    "nothing": cycle([None], object),
    "latin": cycle([b"caf\xe9", "\u00e9".encode()]),
    "date": cycle(["2020-01-02", "NaT"], "datetime64[D]"),
    "record": lambda n: np.ones(n, [("a", int), ("b", float)]),
    "time": lambda n: Time(np.full(n, 51544.5), format="mjd"),
    "delay": lambda n: TimeDelta(np.ones(n) * u.day),
    "coord": lambda n: SkyCoord(np.full(n, 10.0), np.full(n, 20.0), unit="deg"),
    "speed": lambda n: Masked(np.ones(n) * u.km / u.s, mask=np.arange(n) % 2 == 1),
}


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    result, directory = make_result(columns=EXACT | CONVERTED), tmp_path_factory.mktemp("odd")
    result.write(directory)
    return result, directory


def test_the_file_is_valid(odd, fitsverify):
    fitsverify(odd[1] / "members.fits")


def test_the_file_is_valid_without_members(tmp_path, fitsverify):
    make_result(empty=True, columns=EXACT | CONVERTED).write(tmp_path)
    fitsverify(tmp_path / "members.fits")
    assert len(Table.read(tmp_path / "members.fits")) == 0
    assert not read_result(tmp_path).labels.any()


def test_other_readers_get_the_values(odd):
    result, directory = odd
    members = Table.read(directory / "members.fits")
    rows = np.flatnonzero(result.labels)
    assert members["row"].tolist() == rows.tolist()
    assert members["cluster_id"].tolist() == result.labels[rows].tolist()
    for name in ("source_id", "unsigned", "masked_id", "masked_short", "signed_byte", "text", "b"):
        assert members[name].tolist() == result._findings.table[name][rows].tolist()
    assert members["masked_float"].unit == u.mas / u.yr
    expected = {
        "input_cluster_id": {77},
        "input_ROW": {88},
        "BP_RP": {2},
        "BP_RP_2": {1},
        "B_2": {4},
        "objects": {"a", "", "3.5", "[1, 2]"},
        "object_ids": {2**60 + 1, None},
        "date": {"2020-01-02", ""},
        "record_a": {1},
        "time": {"2000-01-01T12:00:00.000000000"},
        "coord_dec": {20},
        "speed": {1, None},
    }
    assert {name: set(members[name].tolist()) for name in expected} == expected
    assert "pos.pm" in fits.getheader(directory / "members.fits", 1).values()


def test_read_result_restores_the_columns(odd):
    result, directory = odd
    rows = result.labels > 0
    before, after = result._findings.table, read_result(directory)._findings.table
    for name in EXACT:
        assert after[name][rows].tolist() == before[name][rows].tolist(), name
        assert after[name].dtype.kind == before[name].dtype.kind
        assert after[name].unit == before[name].unit
        assert after[name].description == before[name].description
        assert after[name].mask[~rows].all()
    assert set(after["latin"][rows]) == {"caf\\xe9", "\u00e9"}


def test_too_many_columns_cost_only_the_last(tmp_path):
    result = make_result(columns={f"c{i}": np.ones for i in range(1000)})
    with pytest.warns(StarclustWarning, match="first 997"):
        result._writers()["members.fits"](tmp_path / "members.fits")
    header = fits.getheader(tmp_path / "members.fits", 1)
    assert (header["TFIELDS"], header["TTYPE999"]) == (999, "row")
