"""`regfilter` keeps the rows that CFITSIO keeps, or says that it does not."""

import numpy as np
import pytest

from fitsstream.stages import region
from tests.data.regions.drawings import outcome
from tests.data.regions.events import by_fitscopy, by_regfilter, events, kept, scattered, sky

IN_PIXELS = """
    point(20,30) line(3,4,50,41) polygon(4,4,60,9,31,30,52,60,9,47) rectangle(10,12,40,33)
    rotrectangle(10,12,40,53,20) circle(30,31,13) annulus(30,31,5,13) ellipse(30,31,20,10)
    ellipse(30,31,20,8,70) elliptannulus(30,31,4,8,15,25,10,50) ellipse(30,31,4,8,15,25,30)
    box(30,31,20,10) rotbox(30,31,30,9,115) box(30,31,6,4,30,20,30) diamond(30,31,20,40)
    rhombus(30,31,20,40,30) pie(30,31,45,180) sector(30,31,290,20) panda(30,31,20,200,1,5,20,1)
    epanda(30,31,20,200,1,3,5,15,25,1,40) bpanda(30,31,20,200,1,3,5,25,35,1,40) -circle(30,31,13)
    epanda(14,41,0,135,1,2,1,15,29,1,225) bpanda(40,12,180,135,1,1,7,11,27,1,270)
    circle(30,31,25)|-box(30,31,20,20)|circle(30,31,5) circle(9,9,8)|circle(20,9,8)|-pie(9,9,0,90)
"""
ON_THE_SKY = """
    circle(83.64,22.01,40") annulus(5:34:31,+22:00:50,0.3',0.02d) box(83.62d,22.02d,80",30",25)
    ellipse(83.63,22.01,70",20",110) polygon(83.65,22.0,83.61,21.99,83.62,22.04)
    pie(83.63,22.01,10,100) line(83.65,22.0,83.61,22.03) panda(83.63,22.01,10,100,1,9",70",1)
"""


def agree(data, path, arguments=""):
    rows, warnings = by_regfilter(data, path, arguments)
    assert rows and rows == by_fitscopy(data, path, arguments)
    assert not warnings
    return rows


@pytest.mark.parametrize("shapes", IN_PIXELS.split())
def test_a_shape_in_pixels_with_rows_on_its_edges(shapes, tmp_path):
    (path := tmp_path / "a.reg").write_text(shapes.replace("|", "\n") + "\n")
    data = events(*np.mgrid[:64, :64].reshape(2, -1))
    assert kept(data, region(path)) == (agree(data, path), [])


@pytest.mark.parametrize("turn", [0, 33])
@pytest.mark.parametrize("shape", ON_THE_SKY.split())
def test_a_shape_on_the_sky(shape, turn, tmp_path):
    (path := tmp_path / "a.reg").write_text(f"fk5\n{shape}\n")
    data = events(*scattered(), sky(turn=turn))
    assert kept(data, region(path)) == (agree(data, path), [])


@pytest.mark.parametrize(
    "arguments", [", X, Y", ", X / 2 + 9, 65 - Y", ", Y, X, 'X,Y'", ", X + N * 0.002, Y, 'x y'"]
)
def test_the_position_is_any_two_expressions(arguments, tmp_path):
    (path := tmp_path / "a.reg").write_text('fk5\nbox(83.64,22.01,80",30",25)\n')
    agree(events(*scattered(), sky()), path, arguments)


@pytest.mark.parametrize("corners", [3, 8, 150])
def test_a_polygon_over_a_long_table(corners, tmp_path):
    rng = np.random.default_rng(corners)
    numbers = rng.integers(0, 700, 2 * corners)
    (path := tmp_path / "a.reg").write_text(f"polygon({','.join(map(str, numbers))})\n")
    (left, low), (right, high) = np.sort(numbers.reshape(-1, 2), axis=0)[[0, -1]]
    agree(
        events(rng.integers(left, right + 2, 300_000), rng.integers(low, high + 2, 300_000)), path
    )


def test_random_regions(tmp_path):
    """The last has a row at the very edge of an ellipse that is moved from another WCS."""
    outcomes = {seed: outcome(seed, tmp_path) for seed in [*range(80), 4834]}
    assert {n: each for n, each in outcomes.items() if each not in ("same", "warned")} == {}
    assert list(outcomes.values()).count("same") > 60
