import gzip
import os
import resource
import subprocess

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import checksum, compress, keep, stack, tap
from tests.keywords.files import SKY, named, through, written
from tests.support import assert_valid, astropy_open, cli, piped, ragged, tool
from tests.support.backends import on_every_backend, output_on
from tests.support.frames import METHODS, assert_close, error_of, kept, noisy, reduced


def stream_of(frames, **keywords):
    return b"".join(written(data=each, **keywords) for each in frames)


def saved(folder, files):
    for n, each in enumerate(files):
        (folder / f"frame{n:03}.fits").write_bytes(each)
    return f"{folder}/frame*.fits"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clip", [None, 2.5])
@pytest.mark.parametrize(("count", "nulls"), [(1, 0.2), (2, 0), (5, 0), (6, 0.4), (21, 0.1)])
def test_values_are_numpys(method, clip, count, nulls):
    frames = noisy(count, 9, 31, nulls=nulls)
    out, told = through(stream_of(frames), stack(method=method, clip=clip))
    assert_close(out[0].data, reduced(frames, method, clip))
    assert (out[0].header["BITPIX"], out[0].header["NCOMBINE"], told) == (-32, count, "")


@pytest.mark.parametrize("count", range(3, 19))
def test_the_median_of_any_number_of_frames(count):
    frames = noisy(count, 40, 50, dtype="u2")
    out, _ = through(stream_of(frames), stack(method="median"))
    np.testing.assert_array_equal(out[0].data, np.median(frames, 0))


@on_every_backend
def test_frames_of_many_blocks_in_ragged_chunks(backend, tmp_path):
    frames = noisy(3, 300, 500, nulls=0.01)
    source = ragged(stream_of(frames), most=200_000)
    out = output_on(backend, source, stack(method="median"), checksum())
    assert_close(astropy_open(out)[0].data, reduced(frames, "median"))
    assert_valid(out, tmp_path)


@pytest.mark.parametrize("level", [[100, 103, 98, 101], [7, 7, 7, 7]])
def test_one_cosmic_ray_in_five_frames_goes(level):
    frames = np.array([*level[:2], 60000, *level[2:]], "u2").reshape(5, 1, 1)
    assert through(stream_of(frames), stack(clip=3))[0][0].data == np.mean(level)


def test_integers_are_exact_and_do_not_wrap():
    frames = np.array([[65535, 1], [65535, 40000]], "u2")
    assert through(stream_of(frames), stack(method="sum"))[0][0].data.tolist() == [131070, 40001]
    most = through(stream_of(frames), stack(method="max"))[0][0].data
    assert (most.tolist(), most.dtype) == ([65535, 40000], np.uint16)
    wide = np.array([[2**62 + 1], [2]], "i8")
    assert through(stream_of(wide), stack(method="sum"))[0][0].data == 2**62 + 3
    with pytest.raises(fs.StageError, match="passes 64 bits"):
        through(stream_of(wide[[0, 0]]), stack(method="sum"))


@pytest.mark.parametrize("method", METHODS)
def test_frames_may_be_stored_differently(method):
    first = written(data=np.array([[5, -1, -1, 9]], "i2"), BLANK=-1)
    second = written(data=np.array([[-1, 70000, 0, 0]], "i4"), BLANK=0)
    values = np.array([[[5, np.nan, np.nan, 9]], [[-1, 70000, np.nan, np.nan]]])
    assert_close(through(first + second, stack(method=method))[0][0].data, reduced(values, method))
    assert_close(
        through(first * 2, stack(method=method))[0][0].data, reduced(values[[0, 0]], method)
    )


def test_infinities_are_values():
    frames = np.array([[np.inf, 1, -np.inf], [np.inf, np.inf, 2], [np.nan, 3, 4]], "f4")
    assert through(stream_of(frames), stack(method="median"))[0][0].data.tolist() == [np.inf, 3, 2]


@pytest.mark.parametrize("first", range(3))
def test_plain_gzipped_and_tiled_frames_together(first, tmp_path):
    frames = noisy(3, 20, 30, dtype="u2")
    files = [written(data=each, EXPTIME=2.0) for each in frames]
    (tmp_path / "raw").write_bytes(files[2])
    packed = subprocess.run([tool("fpack"), "-S", tmp_path / "raw"], capture_output=True).stdout
    files = [files[0], gzip.compress(files[1]), packed]
    done = cli("pipe", saved(tmp_path, files[first:] + files[:first]), "-", "stack", "--method=sum")
    image = astropy_open(done.stdout)[-1]
    np.testing.assert_array_equal(image.data, frames.sum(0))
    assert (image.header["EXPTIME"], done.stderr) == (6, b"")
    assert_valid(done.stdout, tmp_path)


def test_files_on_disk_are_reread_and_others_wait_in_the_spool(tmp_path):
    frames, limits = noisy(3, 40, 50), fs.Limits(spool=100)
    files = saved(tmp_path, [written(data=each) for each in frames])
    assert_close(
        astropy_open(piped(files, stack(), limits=limits))[0].data, reduced(frames, "mean")
    )
    with pytest.raises(fs.LimitError):
        piped(stream_of(frames), stack(), limits=limits)


def test_frames_that_follow_each_other_in_one_file(tmp_path):
    frames = noisy(3, 4, 5)
    out, _ = through(saved(tmp_path, [stream_of(frames)]), stack())
    assert_close(out[0].data, reduced(frames, "mean"))


def test_a_file_that_changes_before_it_is_reread_is_refused(tmp_path):
    files = saved(tmp_path, [written(data=each) for each in noisy(2, 4, 5)])
    out = fs.read(files) | stack() | tap(lambda event: os.utime(tmp_path / "frame001.fits", (9, 9)))
    with pytest.raises(fs.TransportError, match=r"frame001\.fits.*has changed"):
        out.run(bytearray())


@pytest.mark.parametrize("packing", [bytes, gzip.compress])
def test_500_frames_need_few_descriptors(packing, tmp_path):
    frames, blank = noisy(500, 24, 30, dtype=">f4"), written(data=np.zeros((24, 30), "f4"))
    files = saved(tmp_path, [packing(blank[:2880] + each.tobytes()) for each in frames])
    done = cli(
        *("pipe", files, "-", "stack", "--method", "median"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24)),
    )
    assert done.returncode == 0, done.stderr
    assert_close(astropy_open(done.stdout)[0].data, reduced(frames, "median"))


IMAGE = noisy(4, 6)


@pytest.mark.parametrize(
    ("odd", "reason"),
    [
        (written(named("SCI", IMAGE.T)), "SCI of frame 3 is 4 x 6, .*frame000.fits, is 6 x 4"),
        (written(named("SCI", IMAGE, BUNIT="MJy")), "BUNIT MJy, .* has mJy"),
        (written(named("ERR", IMAGE)), "ERR of frame 3 goes with no image"),
        (written(named("SCI", IMAGE), named("SCI", IMAGE)), "goes with no image"),
        (written(), "frame 3 has no image to go with SCI"),
    ],
    ids=["shape", "unit", "role", "extra", "none"],
)
def test_an_unlike_frame_is_refused_by_name(odd, reason, tmp_path):
    usual = written(named("SCI", IMAGE, BUNIT="mJy"))
    with pytest.raises(fs.StageError, match=f"frame002.fits.*{reason}"):
        (fs.read(saved(tmp_path, [usual, usual, odd, usual])) | stack()).run(tmp_path / "out.fits")
    assert not (tmp_path / "out.fits").exists()


def test_other_refusals():
    with pytest.raises(fs.StageError, match="fits no HDU"):
        through(written() * 2, stack())
    with pytest.raises(fs.StageError, match="no HDU matches CCD9"):
        through(stream_of([IMAGE] * 2), stack(hdu="CCD9"))
    with pytest.raises(fs.TruncatedError):
        through(stream_of([IMAGE] * 2)[:-2870], stack())
    for wrong in ({"method": "mode"}, {"clip": 0}, {"clip": float("nan")}, {"clip": "3"}):
        with pytest.raises(fs.UsageError):
            stack(**wrong)


def test_no_frames_make_no_file():
    assert piped(stream_of([IMAGE], N=1), keep("N == 2"), stack()) == b""


def test_chips_pair_by_name_and_version_else_by_order():
    a, b = IMAGE, 10 * IMAGE
    first = written(named("SCI", a, EXTVER=1), named("SCI", b, EXTVER=2))
    swapped = written(named("SCI", b, EXTVER=2), named("SCI", a, EXTVER=1))
    out, _ = through(first + swapped + written(named("B", b), data=a), stack())
    assert_close(out["SCI", 1].data, a)
    assert_close(out["SCI", 2].data, b)


@pytest.mark.parametrize(
    ("method", "exposure"), [("mean", 30), ("median", 20), ("sum", 90), ("min", 10), ("max", 60)]
)
@pytest.mark.parametrize("inherit", [False, True])
def test_the_header_tells_of_all_the_frames(method, exposure, inherit, tmp_path):
    files = b""
    for minute, seconds in ((5, 10.0), (2, 60.0), (9, 20.0)):
        cards = {"EXPTIME": seconds, "EXPOSURE": seconds, "MJD-OBS": 60000 + minute / 1440}
        cards |= {"DATE-OBS": f"2023-02-25T00:0{minute}:00", "UT": f"00:0{minute}:00"}
        cards |= {"DATE-END": f"2023-02-25T00:1{minute}:00", "AIRMASS": 1 + minute / 16}
        cards |= {"FILTER": "RRV"[minute // 4], "OBJECT": f"M{minute}", "SATURATE": 100}
        own = {"DATAMAX": 1.0, "BUNIT": "ADU" if minute > 2 else "adu"}
        if inherit:
            files += written(named("SCI", IMAGE, INHERIT=True, **own), **cards)
        else:
            files += written(data=IMAGE, **cards, **own)
    data = piped(files, checksum(), stack(method=method), on_warning=(told := []).append)
    out = astropy_open(data)
    header = {**out[0].header, **out[-1].header}
    assert (header["EXPTIME"], header["EXPOSURE"], header["NCOMBINE"]) == (exposure, exposure, 3)
    assert (header["DATE-OBS"], header["UT"]) == ("2023-02-25T00:02:00", "00:02:00")
    assert (header["DATE-END"], header["OBJECT"]) == ("2023-02-25T00:19:00", "M5")
    assert header["MJD-OBS"] == pytest.approx(60000 + 2 / 1440, abs=1e-9)
    assert header["AIRMASS"] == pytest.approx(4 / 3)
    assert header["SATURATE"] == (300 if method == "sum" else 100)
    assert not {"FILTER", "DATAMAX"} & set(header)
    assert {(each.code, "FILTER" in each.message) for each in told} == {("keyword-removed", True)}
    assert_valid(data, tmp_path)


def test_times_are_put_on_the_first_frames_clock():
    first = written(data=IMAGE, TIMEUNIT="s", MJDREF=50000, TSTART=0.0, TSTOP=60.0, XPOSURE=60.0)
    later = written(data=IMAGE, TIMEUNIT="d", MJDREF=50001, TSTART=0.0, TSTOP=0.5, XPOSURE=0.5)
    header = through(first + later, stack(method="sum"))[0][0].header
    assert [header[key] for key in ("TSTART", "TSTOP", "XPOSURE")] == [0, 129600, 43260]


def test_a_wcs_that_differs_is_told_once_with_its_file(tmp_path):
    places = [SKY, SKY | {"CRVAL1": 83 + 1e-13}, SKY | {"CRPIX1": 12.5}, SKY | {"CRVAL2": 3.0}]
    out, told = through(saved(tmp_path, [written(data=IMAGE, **c) for c in places]), stack())
    assert (out[0].header["CRPIX1"], told.count("wcs-differs")) == (12, 1)
    assert "frame002.fits" in told
    assert "in CRPIX1;" in told


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clip", [None, 2])
@pytest.mark.parametrize("order", [1, -1])
def test_companions_use_the_frames_that_their_image_used(method, clip, order):
    values, errors = noisy(5, 8, 9, nulls=0.3), noisy(5, 8, 9, seed=1) / 100
    bits = np.broadcast_to(2 ** np.arange(5, dtype="u2")[:, None, None], values.shape)
    files = b""
    for value, error, flags in zip(values, errors, bits, strict=True):
        hdus = [named("SCI", value), named("ERR", error), named("IVAR", error.astype("f8") ** -2)]
        files += written(*[*hdus, named("DQ", flags.copy())][::order])
    out, told = through(files, stack(method=method, clip=clip))
    expected = error_of(values, errors, method, clip)
    assert_close(out["ERR"].data, expected)
    assert_close(out["IVAR"].data, expected**-2)
    used = ~np.isnan(kept(values, clip)) | (method in ("min", "max"))
    flags = np.where(used.any(0), bits.sum(0, where=used), 31)
    np.testing.assert_array_equal(out["DQ"].data, flags)
    assert (out["DQ"].data.dtype, told) == (np.uint16, "")


def test_maps_constants_and_masks_of_good_pixels(tmp_path):
    def frame(good):
        constant = named("ERR", None, NPIX1=6, NPIX2=4, PIXVALUE=3.0)
        mask = named("QUAL", np.full((4, 6), good, "u1"), HDUCLAS3="MASKONE")
        maps = named("EXPMAP", IMAGE), named("WAVELENGTH", IMAGE)
        return written(named("SCI", IMAGE), constant, mask, *maps)

    data = piped(frame(1) * 3 + frame(0), stack(method="sum"))
    out = astropy_open(data)
    assert_close(out["ERR"].data, np.full((4, 6), 6.0))
    assert_close(out["EXPMAP"].data, 4 * IMAGE)
    assert_close(out["WAVELENGTH"].data, IMAGE)
    assert not out["QUAL"].data.any()
    assert "PIXVALUE" not in out["ERR"].header
    assert_valid(data, tmp_path)


def test_a_chosen_image_brings_its_companions_and_the_rest_are_the_first_files():
    def frame(n):
        table = fits.BinTableHDU(np.array([(n,)], [("N", "i4")]), name="LOG")
        return written(named("SCI", n * IMAGE), named("VAR", IMAGE), named("SKY", n * IMAGE), table)

    out, told = through(frame(1) + frame(2) + frame(3), compress(), stack(hdu="SCI"))
    assert_close(out["SCI"].data, 2 * IMAGE)
    assert_close(out["VAR"].data, IMAGE / 3)
    assert_close(out["SKY"].data, IMAGE)
    assert (out["LOG"].data["N"].tolist(), told.count("hdu-dropped")) == ([1], 2)


def test_good_times_are_joined(tmp_path):
    def frame(start):
        span = {"TSTART": start, "TSTOP": start + 10, "EXPOSURE": 10.0}
        rows = np.array([(start, start + 10)], [("START", "f8"), ("STOP", "f8")])
        return written(fits.BinTableHDU(rows, fits.Header(span), name="GTI"), data=IMAGE, **span)

    out = astropy_open(data := piped(frame(0.0) + frame(50.0), stack(method="sum")))
    assert out["GTI"].data.tolist() == [[0, 10], [50, 60]]
    assert [out[0].header[key] for key in ("TSTART", "TSTOP", "EXPOSURE")] == [0, 60, 20]
    assert_valid(data, tmp_path)
