import numpy as np
import pytest
from scipy.spatial.distance import pdist

import networks
from pipeline import read_study, run_study
from pipeline.report import money
from pipeline.stages.feeder_map import bus_places

HOSTILE = "<script>alert(1)</script> $x^2$ & <b>"


@pytest.fixture(scope="module")
def reports(write_study, tmp_path_factory, client):
    studies = {
        "battery-incentive": "[valuation]\npaths = 20\ninvest_years = 3\nexpand_years = 2",
        "impact": "[impact]\nruns = 2\npv_shares = [0, 1]\npolicies = ['dp-flat', 'dp-greedy']",
    }
    paths = {}
    for kind, more in studies.items():
        folder = tmp_path_factory.mktemp(kind)
        path = write_study(folder, more, f'kind = "{kind}"')
        feeder = folder / "street.dss"
        feeder.write_text(feeder.read_text().replace("Transformer.tx", "Transformer.<i>$t^2$</i>"))
        study = read_study(path, {"title": HOSTILE, "currency": "<u>"})
        paths[kind] = run_study(study, folder / "run", client=client).folder / "report.html"
    return paths


@pytest.mark.parametrize("kind", ["battery-incentive", "impact"])
def test_a_report_draws_offline_with_the_users_text_as_text(reports, page, kind):
    events = []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: events.append(happened))
    page.on("request", lambda sent: sent.url.startswith(("file:", "data:")) or events.append(sent))
    page.goto(reports[kind].as_uri())
    assert events == []
    assert page.inner_text("h1") == HOSTILE
    assert page.locator("script, b, i, u").count() == 0
    assert "<i>$t^2$</i>" in page.locator("svg text").all_text_contents()
    figures = page.locator("figure").all()
    assert len(figures) > 12
    for figure in figures:
        assert figure.locator("svg").bounding_box()["height"] > 200
        assert figure.locator("svg [clip-path]").count() > 2
    page.emulate_media(media="print")
    assert all(figure.is_visible() for figure in figures)


def test_a_map_with_no_coordinates_keeps_each_lines_length(small_study):
    path = small_study.parent / "street.dss"
    spurs = [f"New Line.s{i} bus1=b{i} bus2=s{i} linecode=cable length=9 units=m" for i in (3, 7)]
    path.write_text("\n".join([path.read_text(), *spurs]))
    feeder = networks.read_feeder(path)
    place = bus_places(feeder)
    near, far = feeder.lines.buses.T
    assert np.hypot(*(place[near] - place[far]).T) == pytest.approx(feeder.lines.length_m)
    assert pdist(place[np.unique(feeder.lines.buses)]).min() > 5


def test_money_reads_as_people_write_it():
    assert [money(-1234.5, "£"), money(-0.2, "$"), money(9, "EUR")] == ["−£1,234", "$0", "EUR\xa09"]
