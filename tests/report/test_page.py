import pytest
from support import program

from calibrator.report import render_html
from calibrator.report.charts import Axis

ODD_NAME = "<img src=x onerror=alert(1)>\"'&{{ 7 * 7 }}<script>.sff"
QUIET_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]
# The smallest text in a plot, and how far any of it reaches beyond its figure, both in pixels.
MEASURE_TEXT = """() => {
    const texts = [...document.querySelectorAll("svg text")];
    const beyond = texts.map(text => {
        const own = text.getBoundingClientRect(), figure = text.closest("figure").getBoundingClientRect();
        return Math.max(figure.left - own.left, own.right - figure.right);
    });
    return [Math.min(...texts.map(text => text.getBoundingClientRect().height)), Math.max(...beyond)];
}"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        yield (chromium := playwright.chromium.launch(executable_path=program("chromium"), args=QUIET_FLAGS))
        chromium.close()


def visit(browser, report, path, width):
    """The open page, with every request and complaint that it made."""
    path.write_text(render_html(report), encoding="utf-8")
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("request", lambda request: events.append(request.url))
    for complaint in ("console", "pageerror", "dialog"):
        page.on(complaint, lambda event: events.append(str(event)))
    page.goto(path.as_uri())
    return page, events


@pytest.mark.programs
@pytest.mark.parametrize("width", [360, 1200])
def test_the_page_opens_offline_with_legible_plots(browser, make_report, chip, plate, sites, tmp_path, width):
    phasing = {"carry_forward": 0.005, "incomplete_extension": 0.008, "droop": 0.0001}
    report = make_report(chip=chip, phasing=phasing, samples=plate, sites=sites)
    page, events = visit(browser, report, tmp_path / "report.html", width)
    assert events == [(tmp_path / "report.html").as_uri()]
    assert page.locator("#verdict dd").count() == 3
    plots = page.locator("svg.plot").all()
    assert len(plots) == 16
    for plot in plots:
        assert plot.bounding_box()["width"] > 200
        assert plot.evaluate("svg => [...svg.querySelectorAll('path')].some(path => path.getTotalLength())")
    assert page.locator("figure").count() == page.locator("figcaption").count()
    smallest, beyond = page.evaluate(MEASURE_TEXT)
    assert smallest >= 12 and beyond <= 0
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.programs
def test_odd_names_stay_text(browser, make_report, plate, sites, tmp_path):
    names = [ODD_NAME]
    samples = plate | {"rows": [plate["rows"][0] | {"name": ODD_NAME}]}
    sites = sites | {"worst": [sites["worst"][0] | {"sample": ODD_NAME}]}
    report = make_report(
        samples=samples,
        sites=sites,
        inputs=names,
        outputs=names,
        warnings=names,
        options={ODD_NAME: ODD_NAME},
        left_out={ODD_NAME: 2},
    )
    page, events = visit(browser, report, tmp_path / "report.html", 360)
    assert len(events) == 1
    assert page.locator("h1").inner_text() == ODD_NAME
    assert page.locator("body").inner_text().count(ODD_NAME) == 9
    assert page.locator("img, script").count() == 0


def test_axes_have_round_ticks_and_place_values():
    axis = Axis.linear("", 0, 23_000, widen=True)
    assert [label for _, label in axis.ticks] == ["0", "5k", "10k", "15k", "20k", "25k"]
    assert [axis.position(value) for value in (-1, 12_500, 1e9)] == [0, 50, 100]
    assert [Axis.log("", 0.02, 100 / 1.5).position(value) for value in (0, 0.1, 1)] == [0, 25, 50]
    assert [label for _, label in Axis.linear("", 0, 0, whole=True).ticks] == ["0", "1"]
