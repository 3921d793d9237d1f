"""Previews: the reductions against numpy on whole arrays, and the PNGs by their pixels."""

import io
import os

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image, ImageColor

import fitsstream as fs
from fitsstream import stages
from fitsstream.interop.preview import drawing, reducing
from fitsstream.interop.preview import picture as previewing
from fitsstream.stream.spool import Spool
from tests.support import cli, corpus_file, peak_memory, piped, primary, ragged
from tests.support.arrays import events, saved, table_hdu
from tests.support.timed import good, photons

PINK = ImageColor.getrgb(drawing.UNDEFINED)


def pixels_of(png):
    return np.asarray(Image.open(io.BytesIO(png))).astype(int)


def plot_area(png, height, width):
    """The pixels inside the frame, with the first row at the bottom as in FITS."""
    return pixels_of(png)[drawing._ABOVE :, drawing._LEFT :][:height, :width][::-1]


def drawn(source, hdu=None, columns=None, size=200):
    out = bytearray()
    options = {"hdu": hdu, "columns": columns, "size": size, "overwrite": False}
    previewing.write_preview(fs.read(source), out, **options)
    return bytes(out)


@pytest.fixture(scope="module", autouse=True)
def fonts():
    """matplotlib keeps its fonts open for good, which no one test should be blamed for."""
    drawn(saved(fits.PrimaryHDU(np.eye(2))))


@pytest.fixture
def labels(monkeypatch):
    """The labels of each picture that is drawn."""
    seen, page = [], drawing._page
    monkeypatch.setattr(drawing, "_page", lambda *args: seen.append(args[1]) or page(*args))
    return seen


def reduced(reduce, array, size):
    with fs.read(ragged(saved(fits.PrimaryHDU(array)), most=200_000)).hdus() as hdus:
        return reduce(next(hdus).batches(), array.shape, size)


@pytest.mark.parametrize("shape", [(701, 503), (3, 1, 401, 502), (300, 700, 1), (7, 20, 30)])
def test_block_means_keep_the_edges_and_pass_over_nulls(shape):
    rng = np.random.default_rng(0)
    array = rng.normal(size=shape)
    array.reshape(-1)[rng.integers(0, array.size // 3, 500)] = np.nan
    picture = reduced(reducing.reduce_image, array, 17)
    planes = array.reshape(-1, *array.squeeze().shape[-2:])
    (tall, wide), (_, height, width) = picture.factors, planes.shape
    expected = [
        [np.nanmean(planes[:, y : y + tall, x : x + wide]) for x in range(0, width, wide)]
        for y in range(0, height, tall)
    ]
    assert tall == wide and 8 < max(picture.means.shape) <= 17
    np.testing.assert_allclose(picture.means, expected, atol=1e-12)
    assert picture.undefined_count == np.isnan(array).sum()


@pytest.mark.parametrize("shape", [(300_001,), (300_001, 1, 1), (1, 300_001)])
def test_a_long_spectrum_keeps_its_narrowest_line(shape):
    array = np.ones(300_001)
    array[[131_072, 300_000]], array[: 3 * 3001] = (50, -7), np.nan
    trace = reduced(reducing.reduce_spectrum, array.reshape(shape), 100)
    assert (trace.factor, trace.highs[131_072 // 3001], trace.lows[-1]) == (3001, 50, -7)
    assert trace.means[131_072 // 3001] == pytest.approx(1 + 49 / 3001)
    assert np.flatnonzero(np.isnan(trace.means)).tolist() == [0, 1, 2]


def test_density_is_numpys_histogram_without_the_far_outliers():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=90_000), rng.integers(0, 1000, 90_000)
    x[:3] = -1e9, np.nan, np.inf
    with Spool() as spool:
        density = reducing.reduce_points(
            zip(np.split(x, 9), np.split(y, 9), strict=True), spool, 300
        )
    left, right, bottom, top = density.extent
    expected, *_ = np.histogram2d(y, x, density.counts.shape, [(bottom, top), (left, right)])
    np.testing.assert_array_equal(density.counts, expected)
    assert -5 < left < -3 and (bottom, top, len(density.counts)) == (-0.5, 999.5, 250)
    assert density.undefined_count == 2
    assert density.outside_count == (x < left).sum() < 20


def test_an_image_on_a_pipe_is_stretched_and_marked():
    array = np.random.default_rng(0).normal(1000, 10, (200, 400)).astype("i2")
    array[20:24, 40:44], array[100:120, 300:], array[:, 9] = 30000, -1, -1
    hdu = fits.PrimaryHDU(array)
    hdu.header["BLANK"] = -1
    done = cli("preview", "--size", 200, "-", "-", stdin=saved(hdu))
    assert (done.returncode, done.stderr) == (0, b"")
    area = plot_area(done.stdout, 100, 200)
    assert (area[10:12, 20:22] == 255).all()  # the star
    assert (area[50:60, 150:] == PINK).all() and (area == PINK).all(axis=2).sum() == 500
    assert (
        area[:, 4, 0] > area[:, 4, 1] + 50
    ).all()  # the bad column, in blocks that are half good
    sky = area[20:45, 30:]
    assert (sky[..., 0] == sky[..., 1]).all()
    assert 30 < np.median(sky) < 150 and sky.std() > 15  # the star has not flattened the noise


def test_a_compressed_image_looks_like_the_plain_one():
    plain, tiled = (drawn(corpus_file(f"astropy/{n}.fits"), size=300) for n in ("m13", "m13_rice"))
    np.testing.assert_array_equal(plot_area(plain, 300, 300), plot_area(tiled, 300, 300))


@pytest.mark.parametrize("shape", [(40, 40), (1600,), (2, 800)])
@pytest.mark.parametrize("values", [[0.0], [np.nan], [-1.7e308, 1.7e308, np.inf, 0], [0, 5e-324]])
def test_degenerate_images_are_drawn(values, shape):
    png = drawn(saved(fits.PrimaryHDU(np.resize(values, shape))))
    page = pixels_of(png)
    pinkish = (page[..., 0] > page[..., 1] + 40).any()
    assert pinkish == (not np.isfinite(values).all() and (len(shape) > 1 or len(values) == 1))


@pytest.mark.parametrize(
    "values", [[3.0, 3.0], [-1.7e308, 1.7e308], [1e18, 1e18 + 128], [0, 5e-324]]
)
def test_degenerate_columns_are_drawn(values, labels):
    drawn(saved(table_hdu(A=("D", values), B=("D", values))))
    assert labels[0].note.startswith(("2 points", "0 points; 2 more"))


@pytest.mark.parametrize("kind", ["WAVE", "WAVE-LOG"])
def test_a_spectrum_is_plotted_against_its_coordinate(kind):
    cards = {"CTYPE1": kind, "CUNIT1": "m", "CRVAL1": 5.0, "CDELT1": 0.1, "CRPIX1": 3.0}
    name, world = previewing._abscissa(fs.Header(cards), 1, 9)
    expected = WCS(fits.Header(cards)).wcs_pix2world(np.arange(1, 10), 1)[0]
    assert name == f"{kind} [m]"
    np.testing.assert_allclose(world(np.arange(1, 10)), expected)
    assert previewing._abscissa(fs.Header(cards | {"CTYPE1": "WAVE-TAB"}), 1, 9)[0] == "pixel"


def test_the_hdu_and_columns_that_are_chosen(labels):
    photons = table_hdu("PHOTONS", PI=("J", [1, 2]), Y=("E", [1, 2]), X=("E", [3, 4]))
    photons.header["OBJECT"] = r"$\oops{$"
    data = saved(fits.PrimaryHDU(np.zeros(1)), photons, events(), fits.ImageHDU(np.eye(3)))
    for options in {}, {"hdu": "EVENTS"}, {"columns": ("grade", "energy")}, {"hdu": "3"}:
        drawn(data, **options)
    assert [(each.title, each.x, each.y) for each in labels[1:]] == [
        (r"<bytes>, HDU 1 PHOTONS, $\oops{$", "X", "Y"),
        ("<bytes>, HDU 2 EVENTS", "TIME [s]", "ENERGY [eV]"),
        ("<bytes>, HDU 2 EVENTS", "GRADE", "ENERGY [eV]"),
        ("<bytes>, HDU 3", "pixel on axis 1", "pixel on axis 2"),
    ]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (primary(), {}, "it needs an image or a table .the HDUs are 0 PRIMARY"),
        (saved(events()), {"hdu": "SCI"}, "no HDU matches SCI"),
        (saved(events()), {"columns": ("TIME", "ENERGI")}, "did you mean ENERGY"),
        (saved(events()), {"columns": ("TIME", "NAME")}, "NAME does not hold real numbers"),
        (saved(events()), {"columns": ("TIME", "WAVE")}, "differ in shape"),
        (saved(events(0)), {}, "no row has values of both"),
    ],
    ids=range(6),
)
def test_nothing_to_draw(data, options, message):
    with pytest.raises(fs.StageError, match=message):
        drawn(data, **options)


def test_no_file_is_left_or_replaced_by_a_failure(tmp_path):
    data, out = saved(fits.PrimaryHDU(np.ones((99, 99)))), tmp_path / "out.png"
    assert cli("preview", "-", out, stdin=data[:-9000]).returncode == 1
    assert cli("preview", "--overwrite", "-", tmp_path / "out.fits", stdin=data).returncode == 2
    assert os.listdir(tmp_path) == []
    out.write_bytes(b"old")
    assert (cli("preview", "-", out, stdin=data).returncode, out.read_bytes()) == (3, b"old")


def test_an_image_larger_than_memory_allows(tmp_path):
    (tmp_path / "head").write_bytes(primary(axes=(6000, 6000), bitpix=-64))
    image = f"(cat {tmp_path}/head; head -c {8 * 6000**2} /dev/zero)"
    assert peak_memory(f"{image} | fitsstream preview - {tmp_path}/out.png") < 200
    assert pixels_of((tmp_path / "out.png").read_bytes()).shape[0] > 1000


@pytest.fixture
def curves(monkeypatch):
    """What each line is drawn from."""
    seen, draw = [], previewing.draw_curve
    monkeypatch.setattr(previewing, "draw_curve", lambda *args: seen.append(args[0]) or draw(*args))
    return seen


@pytest.mark.parametrize(
    ("counted", "name", "first", "last"),
    [
        ("bin GRADE=2:6:1", "GRADE", 1.5, 6.5),
        ("bin GRADE=0:7:8,ENERGY=100:900:50", "ENERGY [eV]", 100, 900),
        ("histogram ENERGY=100:900:50", "ENERGY [eV]", 100, 900),
    ],
)
def test_counted_rows_are_drawn_against_their_column(counted, name, first, last, curves, labels):
    stage, axes = counted.split()
    drawn(piped(saved(events()), getattr(stages, stage)(axes)))
    assert (labels[0].x, *curves[0].edges[[0, -1]]) == (name, first, last)


def test_a_bracket_bin_is_drawn_against_its_column(curves, labels, tmp_path):
    (tmp_path / "in.fits").write_bytes(saved(events()))
    drawn(f"{tmp_path}/in.fits[bin ENERGY=100:900:50]")
    assert (labels[0].x, *curves[0].edges[[0, -1]]) == ("ENERGY [eV]", 100, 900)


def test_a_light_curve_has_its_errors_its_gap_and_a_round_zero(curves, labels):
    times = 2e8 + np.array([1, 2, 12, 13, 14, 25, 91])
    data = saved(photons(times), good(2e8 + np.array([(0, 30), (90, 100)])))
    drawn(piped(data, stages.histogram("TIME", step=10), stages.where("EXPOSURE > 0")))
    assert (labels[0].x, labels[0].y) == ("TIME - 200000000", "RATE [count/s]")
    np.testing.assert_array_equal(curves[0].edges - 2e8, [0, 10, 20, 30, 90, 100])
    np.testing.assert_allclose(curves[0].trace.means, [0.2, 0.3, 0.1, np.nan, 0.1])
    np.testing.assert_allclose(curves[0].errors ** 2, [0.02, 0.03, 0.01, np.nan, 0.01])


@pytest.mark.parametrize("step", [1, -1])
def test_a_long_uneven_spectrum_keeps_its_narrowest_line_and_gains_no_gap(step, curves):
    waves, flux = np.geomspace(1, 100, 90_000), np.ones(90_000)
    flux[60_000] = 50
    drawn(ragged(saved(table_hdu(WAVE=("D", waves[::step]), FLUX=("E", flux[::step])))))
    trace, peak = curves[0].trace, curves[0].trace.highs.argmax()
    assert (trace.highs[peak], trace.lows.min(), len(trace.means)) == (50, 1, 200)
    assert min(around := curves[0].edges[peak : peak + 2]) < waves[60_000] < max(around)


def test_fluxes_in_no_order_are_not_joined_by_a_line(labels):
    drawn(saved(table_hdu(TIME=("D", [1, 3, 2, np.nan]), FLUX=("E", [1, 2, 3, 4]))))
    assert (labels[0].values, labels[0].note) == ("points in a cell", "3 points; 1 undefined")
