"""Each form of CFITSIO's names, against fitscopy; and the places where we stay right instead."""

import io
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.interop.cfitsio.names import translate
from tests.interop.against_fitscopy import differences, facts, outcome
from tests.interop.name_inputs import with_cards, write_inputs
from tests.interop.random_names import outcomes
from tests.support import cli, only_large, piped, ragged
from tests.support.arrays import objects, saved, table_hdu


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("names"))
    return folder


@pytest.fixture(autouse=True)
def among_the_inputs(inputs, monkeypatch):
    monkeypatch.chdir(inputs)


def lines(start, text):
    return [start + line.strip() for line in text.strip().splitlines()]


PLACES = """
    events.fits+1[GRADE == 2]
    events.fits[ events , 1 , bintable ][#row > 20][#row <= 90]
    events.fits[EVENTS:1][OK]
    events.fits[LIST][OK]
    events.fits[EVENTS#][PHA > 200]
    events.fits[EVENTS#][gtifilter()]
    events.fits[1#][col TIME; PI]
    events.fits[2#]
    packed.fits[EVENTS][PHA > 200]
    file://events.fits[EVENTS][PHA > 200]
"""
IMAGES = """
    [2:9:3, -*]
    [SCI, 2][*:2, 7:3]
    [RAW#][3:8, 2:5]
    [CUBE][*, 2:3, 3:1]
    [CUBE][2:4]
    [SCI][:2, 3:0]
    [TURNED][-*:2, 2:6]
    [CELLS; STAMP(2)]
    [CELLS; counts(#row == 3)]
    [10; STAMP(3)][2:4, 1:2]
    [CELLS; STAMP(1)][pix X * 2]
    [pix X * 2 + 1]
    [pixr X / #EXPOSURE]
    [SCI][pix X > 50 ? log10(X) : -9.0]
    [SCI][pixi X]
    [SCI,2][pixj1 floor(X * 100)]
    [SCI][pix @pixels.txt]
    [SCI][2:5, 1:3][pixd X / 3]
    [RAW][pix X / 3]
    [SIGNED][pixj X / 1.5]
    [SCALED][pix X * 3]
    [CUBE][pixb X > 40]
    [col #NEW(said here) = 4 * 2; -#OBJECT]
    [STARS][MAG < 15][col ID; MAG]
    [STARS][col *; N = MAG * 2; K(I4) = MAG; MAG = MAG - 1]
"""
EVENTS = """
    [gtifilter()]
    [gtifilter('times.fits')]
    [gtifilter('times.fits[OTHERGTI]') && PHA > 99]
    [!gtifilter('times.fits+2') || gtifilter('[LATEGTI]')]
    [gtifilter("+3")][#row < 200]
    [gtifilter('', TIME + 7.5)]
    [gtifilter('times.fits[QUIET]', TIME, 'T0', 'T1')]
    [col TIME; N = gtioverlap('', TIME, TIME + 5); #ONTIME = gtioverlap('', #TSTART, #TSTOP)]
    [col N = gtifind('', TIME)]
    [regfilter('disc.reg') && gtifilter()][bin (X,Y)=4]
    [BITS == b1xxx0x || (BITS & b000011) == b000001]
    [PHA > PHA{-1} && seqdiff(TIME) < 0.3]
    [col TIME; N = accum(PHA); N1 = ({X, Y, 3}) * BANDS; N2 = GRID[1 + (GRADE % 2), 2]]
    [col N = strmid(NAME, 1, 2); N1 = strstr(NAME, 'C'); N2 = nvalid(BANDS) + defnull(PI, 0)]
    [col time, CHIP?, *_X]
    [col -TIME; !NAME; CHANNEL == PI]
    [col *][col -Y][col N = X + 1]
    [COL N = 1][col N1 = 2]
    [col @columns.txt]
    [col -V_*]
    [col -V_*+]
    [col -NOTHING*+; -NAME]
    [col -PHA; PHA = GRADE * 2.5]
    [col N(J) = V_X; N1(I) = KEV; N2(E) = PI; N3(B) = GRADE + 0.9; N4(U) = PHA * 100]
    [col N(B) = GRADE * 0 + 255.4; N1 = N + 1]
    [col N(3E) = X; N1(2D) = BANDS; N2(4J) = GRID; N3(3A) = NAME]
    [col N = PHA / 7; N1 = PI % 5; N2 = PHA > 200; N3 = NAME + '!'; N4 = 2.5]
    [col PHA = PHA * 1.5; PI = PI + 1; RATE = RATE + 4; *]
    [col X = X + 0.25; Y]
    [col GRID = GRID * 2; BANDS = 0; NAME = NAME + '!?']
    [col *; #OBSERVER = 'Leavitt, H.'; #GAIN = 2.5; -#OBJECT; STEP = 4]
    [col #EXTNAME = 'CLEAN'; TIME; PHA][PHA > 200]
    [col *; #SPAN = #TSTOP - #TSTART; #LONG = EXPOSURE > 10]
    [col #GAIN(said gain) = 3; #GAIN(&) = 4; #HISTORY = 'said one'; #COMMENT = 'said two']
    [col N = PHA * 0.04; #TUNIT#(said unit) = 'keV'; *]
    [col PHA = PHA / 2; TUNIT#(&) = 'count'; *]
    [col *; TARGET == OBJECT; -EXPOSURE; -#RA_*]
    [col *; -#TUNIT#+]
    [col #TSCAL6 = 2; N = PHA + 1]
    [col *; N = X - Y][gtifilter()][bin N = -40:40:10]
"""
SAME = [*lines("", PLACES), *lines("images.fits", IMAGES), *lines("events.fits[EVENTS]", EVENTS)]


@pytest.mark.parametrize("name", SAME)
def test_a_name_gives_what_fitscopy_gives(name):
    assert outcome(name) == ("same", name)


@pytest.mark.parametrize("first", [0, *only_large(100, 200)])
def test_random_names_never_differ_in_silence(first):
    found = list(outcomes(range(first, first + 100)))
    assert [each for each in found if each[0] == "differs"] == []
    assert Counter(verdict for verdict, _ in found)["same"] >= 75


def test_the_comparison_sees_values_types_and_keywords():
    base = piped("events.fits[1][col PHA; PI]")
    for edit, seen in [
        ("PHA = PHA + (#row == 9 ? 1 : 0); PI", "values of PHA"),
        ("PHA(J) = PHA; PI", "type of PHA"),
        ("PHA; PI; #STEP = 4", "STEP"),
    ]:
        assert differences(piped(f"events.fits[1][col {edit}]"), base, "") == [seen]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@pytest.mark.parametrize(
    "brackets",
    [
        "[EVENTS][col N(I) = KEV * 9; ROW = #row; TIME][gtifilter() && N > 20]",
        "[EVENTS][!gtifilter('[LATEGTI]')][bin (X, Y) = 8]",
    ],
)
def test_a_stream_in_ragged_chunks_gives_what_the_file_gives(brackets, backend):
    import anyio

    recipe = pickle.loads(pickle.dumps(translate(f"-{brackets}").stage))
    chunks = ragged(Path("events.fits").read_bytes(), most=900)
    anyio.run((fs.read(chunks) | recipe).write, out := bytearray(), backend=backend)
    assert out == piped(f"events.fits{brackets}")


@pytest.mark.parametrize("words", ["-{} -", "stdin{} -", "-- -{} -", "-{} -- -", "-{} - --"])
def test_good_times_that_follow_the_events_in_a_pipe(words):
    arguments = words.format("[EVENTS][gtifilter()]").split()
    done = cli("pipe", *arguments, stdin=Path("events.fits").read_bytes())
    assert done.stdout == piped("events.fits[EVENTS][gtifilter()]")
    times = fits.getdata(io.BytesIO(done.stdout))["TIME"]
    assert len(times) > 100
    assert (((times >= 503) & (times <= 520)) | ((times >= 531.5) & (times <= 549))).all()


@pytest.mark.parametrize("command", ["info", "header", "show", "stats"])
def test_every_command_takes_brackets_on_standard_input(command):
    done = cli(command, "-[LATEGTI]", stdin=Path("events.fits").read_bytes())
    assert (done.returncode, b"LATEGTI" in done.stdout, b"EVENTS" in done.stdout) == (0, 1, 0)


def test_after_two_dashes_a_file_may_look_like_an_option(tmp_path, monkeypatch):
    data = Path("events.fits").read_bytes()
    monkeypatch.chdir(tmp_path)
    Path("--strict").write_bytes(data)
    assert cli("pipe", "--", "--strict", "-o.fits", "select", "0").returncode == 0
    assert Path("-o.fits").read_bytes() == data[:2880]


def warned(name):
    """The facts of the result, and what its warnings say of CFITSIO. They are never errors."""
    report = fs.read(name, strict=True).run(out := bytearray())
    assert {warning.code for warning in report.warnings} == {"cfitsio-differs"}
    return facts(bytes(out)), " ".join(warning.message for warning in report.warnings)


def test_where_cfitsio_is_wrong_we_stay_right_and_say_so(tmp_path):
    events, images = (facts(Path(f"{name}.fits").read_bytes()) for name in ("events", "images"))
    found, said = warned("events.fits[1][col RATE = RATE / 2]")
    assert "fractions" in said
    assert (found[1, "values of RATE"] == events[1, "values of RATE"] / 2).all()
    found, said = warned("events.fits[1][col PHA(D) = PHA / 8.0]")
    assert "ignores" in said
    assert (found[1, "values of PHA"] == events[1, "values of PHA"] / 8).all()
    found, said = warned("events.fits[1][col N(U) = PI]")
    assert "nulls" in said
    np.testing.assert_array_equal(found[1, "values of N"], events[1, "values of PI"])
    found, said = warned("images.fits[CELLS; TRACE(2)]")
    assert (found[0, "pixels"].tolist(), "first" in said) == (
        images[10, "values of TRACE"][1],
        True,
    )
    found, said = warned("images.fits[LINE][pixj X - 1]")
    assert "BLANK" in said
    np.testing.assert_array_equal(found[9, "pixels"], images[9, "pixels"] - 1)
    found, said = warned("images.fits[0#][col #NEW = 8]")
    assert ({place[0] for place in found if isinstance(place, tuple)}, "twice" in said) == (
        {0},
        True,
    )

    wide = np.array([[2**31 + 1, 2**32 - 3]], "u4")
    (tmp_path / "wide.fits").write_bytes(saved(fits.PrimaryHDU(wide, fits.Header({"LTV1": 0.0}))))
    found, said = warned(f"{tmp_path}/wide.fits[pix X + 1]")
    assert (found[0, "pixels"].tolist(), "exact" in said) == ((wide + 1).tolist(), True)
    found, said = warned(f"{tmp_path}/wide.fits[2:2, *]")
    assert (found[0, "LTV1"], "LTV1" in said) == (-1, True)

    data = with_cards(Path("events.fits").read_bytes(), 1, {"TDBIN4": 2})
    (tmp_path / "steps.fits").write_bytes(data)
    found, said = warned(f"{tmp_path}/steps.fits[1][col -TIME]")
    assert (found[1, "TDBIN3"], "TDBIN4" in said) == (2, True)


def test_a_filter_may_use_what_col_does_not_keep():
    test = "[gtifilter() && PHA > 99]"
    whole = facts(piped(f"events.fits[1]{test}"))
    for edit in ("[col X]", "[col -TIME; -PHA]"):
        found = facts(piped(f"events.fits[1]{edit}{test}"))
        assert (1, "values of PHA") not in found
        np.testing.assert_array_equal(found[1, "values of X"], whole[1, "values of X"])
    binned = (piped(f"events.fits[1]{edit}{test}[bin 4]") for edit in ("", "[col X; Y]"))
    assert differences(*binned, "") == []


def test_col_carries_arrays_of_varying_length(tmp_path):
    arrays = objects([np.arange(n % 5, dtype="i4") + n for n in range(40_000)])
    table = table_hdu(ID=("J", np.arange(40_000)), A=("PJ()", arrays), B=("PJ()", arrays))
    (tmp_path / "heap.fits").write_bytes(saved(table))
    out = piped(f"{tmp_path}/heap.fits[1][col -A; S(I) = (ID % 9)/2.0; C = B*2][#row % 999 == 4]")
    found, rows = fits.getdata(io.BytesIO(out)), np.arange(3, 40_000, 999)
    assert found.names == ["ID", "B", "S", "C"]
    assert (found["ID"].tolist(), found["S"].tolist()) == (rows.tolist(), (rows % 9 // 2).tolist())
    assert [each.tolist() for each in found["C"]] == [(each * 2).tolist() for each in arrays[rows]]
    assert len(out) < 6 * 2880


def test_values_beyond_the_limits_of_their_column_get_a_warning():
    report = fs.read("events.fits[1][col CHIPX = CHIPX + 1]").run(bytearray())
    assert [warning.code for warning in report.warnings] == ["outside-range"]


def test_a_cell_takes_its_unit_and_coordinates_along():
    header = fits.getheader(io.BytesIO(piped("images.fits[CELLS; STAMP(DEPTH > 7)]")))
    wanted = {"NAXIS1": 4, "BUNIT": "Jy", "CTYPE1": "WAVE", "CRPIX1": 2, "OBJECT": "Field"}
    assert {keyword: header[keyword] for keyword in wanted} == wanted
    assert not {"TFIELDS", "TTYPE1", "EXTNAME", "1CTYP2"} & set(header)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("events.fits[1][col PAH]", "no column PAH; did you mean PHA"),
        ("events.fits[1][col -NOTHING]", "no column or keyword NOTHING"),
        ("events.fits[1][col A == NOTHING]", "no column or keyword NOTHING"),
        ("events.fits[1][col *; X == Y]", "two columns named X"),
        ("events.fits[1][col V_* = 1]", "more than one column"),
        ("events.fits[1][col #A = PHA]", "one value, not one for each row"),
        ("events.fits[1][col #NAXIS1 = 3]", "structure"),
        ("events.fits[1][col #TUNIT# = 'm']", "none is named before it"),
        ("events.fits[1][col GRADE = PHA]", "GRADE: the value .* does not fit uint8"),
        ("events.fits[1][col PHA = PI]", "PHA: there are nulls"),
        ("events.fits[1][col N(J) = NAME]", "cannot be stored as 'J'"),
        ("events.fits[1][col -*+]", "no column would be left"),
        ("events.fits[1][col X][PHA + 1]", "not true or false"),
        ("events.fits[1][bin 2][bin 4]", "only one"),
        ("events.fits[1][gtifilter('[NONE]')]", "no table NONE of good times"),
        ("events.fits[1][pix X]", "needs an image"),
        ("images.fits[SCI][col N = 1]", "needs a table"),
        ("images.fits[pixb X * 99]", "does not fit uint8"),
        ("images.fits[1:99, *]", "outside axis 1"),
        ("images.fits[1:2:0, *]", "expected FIRST:LAST"),
        ("images.fits[CELLS; STAMP(9)]", "no row 9"),
        ("images.fits[CELLS; STAMP(DEPTH > 99)]", "no row where DEPTH > 99"),
        ("images.fits[CELLS; STAMP]", "a column and its row"),
    ],
)
def test_a_mistake_is_named(name, message):
    with pytest.raises(fs.StageError, match=message):
        piped(name)


def test_preview_and_table_formats_take_the_hdu_that_is_picked(tmp_path):
    for number, arguments in enumerate([["images.fits[RAW]"], ["--hdu", "RAW", "images.fits"]]):
        assert cli("preview", *arguments, tmp_path / f"{number}.png").returncode == 0
    assert (tmp_path / "0.png").read_bytes() == (tmp_path / "1.png").read_bytes()
    fs.read("events.fits[LATEGTI]").run(tmp_path / "late.csv")
    assert (tmp_path / "late.csv").read_text().split() == ["START,STOP", "540.0,570.0"]
    fs.read("events.fits[1][col #EXTNAME = 'B'; GRADE][#row < 3]").run(tmp_path / "few.csv")
    assert len((tmp_path / "few.csv").read_text().split()) == 3
    (fs.read("events.fits[1][OK]") | fs.stages.select("GTI")).run(tmp_path / "chosen.csv")
    assert (tmp_path / "chosen.csv").read_text().startswith("START,STOP")
