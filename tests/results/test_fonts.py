import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from sixport_daq import SixportWarning
from sixport_daq.plots.canvas import drawing


@pytest.fixture
def installed(here, monkeypatch):
    """The computer's fonts: a damaged one, and one whose only character is a triangle for 天."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0)), pen.lineTo((500, 900)), pen.lineTo((1000, 0)), pen.closePath()
    font = FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "sky"])
    font.setupCharacterMap({ord("天"): "sky"})
    font.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "sky": pen.glyph()})
    font.setupHorizontalMetrics({".notdef": (1000, 0), "sky": (1000, 0)})
    font.setupHorizontalHeader(ascent=900, descent=-100)
    font.setupNameTable({"familyName": "Triangles", "styleName": "Regular", "psName": "Triangles"})
    font.setupOS2(), font.setupPost(), font.save(here / "triangles.ttf")
    (here / "damaged.ttf").write_bytes(b"no font")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(path) for path in here.glob("*.ttf")])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])


@pytest.mark.filterwarnings("error")
def test_a_name_is_drawn_in_an_installed_font_that_has_its_script(installed, here):
    with drawing("name.svg", (2, 1)) as figure:
        figure.suptitle("Γ of 天")
    assert 'id="Triangles-' in (here / "name.svg").read_text(encoding="utf-8")


def test_a_script_that_no_font_has_gets_one_warning(installed, here):
    with (
        pytest.warns(SixportWarning, match="no installed font has 'กข'") as told,
        drawing("name.png", (2, 1)) as figure,
    ):
        figure.suptitle("กข")
    assert len(told) == 1
    assert (here / "name.png").stat().st_size
