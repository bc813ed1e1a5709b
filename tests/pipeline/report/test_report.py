import html
import re

import numpy as np
import openpyxl
import pytest
from scipy.spatial.distance import pdist

import networks
from pipeline import export_tables, read_study, run_study
from pipeline.outcome import Outcome
from pipeline.planning.report import plan_chapters
from pipeline.planning.report_words import SHEETS
from pipeline.report import money
from pipeline.report.strain import Maps
from pipeline.stages.feeder_map import bus_places, has_coordinates

HOSTILE = "<script>alert(1)</script> $x^2$ & <b>"


PLAN = """
[costs]
energy_at_risk_per_kwh = 100
overload_per_kw_year = 0
line_overload_per_m_year = 0
[remedies]
battery_subsidy = { offered = false }
[valuation]
paths = 24
option_paths = 10
horizon_years = 3
invest_years = 1
expand_years = 0
"""


@pytest.fixture(scope="module")
def runs(write_study, tmp_path_factory, client):
    studies = {
        "thesis": ("", "[valuation]\npaths = 20\ninvest_years = 3\nexpand_years = 2"),
        "plan": ("", PLAN),
        "impact": (
            'kind = "impact"',
            "[impact]\nruns = 2\npv_shares = [0, 1]\npolicies = ['dp-flat', 'dp-greedy']",
        ),
    }
    found = {}
    for name, (top, more) in studies.items():
        folder = tmp_path_factory.mktemp(f"private {name}")
        path = write_study(folder, more, top)
        feeder = folder / "street.dss"
        feeder.write_text(feeder.read_text().replace("Transformer.tx", "Transformer.<i>$t^2$</i>"))
        study = read_study(path, {"title": HOSTILE, "currency": "<u>"})
        found[name] = run_study(study, folder / "run", client=client)
    return found


def visit(page, run, width=1280):
    page.emulate_media(media="screen")
    page.set_viewport_size({"width": width, "height": 800})
    page.goto((run.folder / "report.html").as_uri())


@pytest.mark.parametrize("name", ["thesis", "plan", "impact"])
def test_a_report_draws_offline_with_the_users_text_as_text(runs, page, name):
    events = []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: events.append(happened))
    page.on("request", lambda sent: sent.url.startswith(("file:", "data:")) or events.append(sent))
    visit(page, runs[name])
    assert events == []
    assert page.inner_text("h1") == HOSTILE
    assert (page.locator("b, i, u").count(), page.locator("script").count()) == (0, 1)
    assert "<i>$t^2$</i>" in page.locator("svg text").all_text_contents()
    page.emulate_media(media="print")
    drawn = page.eval_on_selector_all(
        "figure svg",
        "all => all.map(one => [one.clientHeight, one.querySelectorAll('path').length])",
    )
    # An option that no future uses gets a sentence, and no charts.
    assert ("it is used in no future" in page.inner_text("body")) == (name == "plan")
    assert len(drawn) == page.locator("figure").count() > (11 if name == "plan" else 16)
    assert all(height > 150 and paths > 2 for height, paths in drawn)


@pytest.mark.parametrize("name", ["thesis", "plan", "impact"])
def test_a_report_fits_a_phone_and_names_no_folder(runs, page, name):
    visit(page, runs[name], width=360)
    cut_off = (
        "all => all.filter(one => one.scrollWidth > one.clientWidth + 1).map(o => o.innerText)"
    )
    assert page.eval_on_selector_all("html, .table", cut_off) == []
    assert 'path = "street.dss"' in page.text_content("pre")
    assert "private" not in page.content()


def test_the_other_choices_include_waiting_however_dear_it_is(runs):
    run = runs["plan"]
    (wait,) = [one for one in run.summary["decision"]["rivals"] if not one["works"]]
    nearer = [wait | {"works": f"{metres} m of line"} for metres in range(1, 8)]
    summary = run.summary | {"decision": run.summary["decision"] | {"rivals": [*nearer, wait]}}
    chapters = plan_chapters(run.study, Outcome(summary, run.tables), [])
    blocks = [block for chapter in chapters for block in chapter.blocks]
    (table,) = [one for one in blocks if getattr(one, "title", "") == "The nearest other choices"]
    assert table.rows["Today"].tolist() == [*(one["works"] for one in nearer[:5]), "wait"]


def test_the_first_screen_tells_one_story(runs, page):
    run = runs["plan"]
    visit(page, run)
    problem, advice, *_, sure = page.locator(".story dd").all_inner_texts()
    today = run.tables["measures"].set_index("measure")["today"]
    assert problem.startswith("The feeder is already overloaded")
    assert f"peaks at {today['peak_kva']:.0f} kVA on a rating of 30" in problem
    assert advice == run.summary["decision"]["recommendation"]
    assert all(words in sure for words in ("too few for a firm", "No peak was measured"))
    assert "too few for a firm" not in " ".join(page.locator(".caution").all_inner_texts())
    tiles = page.locator(".key-figures")
    assert tiles.locator(".value").first.inner_text() in advice
    assert tiles.bounding_box()["y"] + tiles.bounding_box()["height"] < 800
    headings = page.locator("h2, .appendix, section > h3").all_inner_texts()
    order = ["Where the feeder strains", "Could change the answer", "The feeder"]
    order += ["Method and checks", "The thesis's option to subsidise"]
    assert [one for one in headings if one in order] == order


def test_the_maps_show_the_works_and_name_what_is_pointed_at(runs, page):
    run = runs["plan"]
    visit(page, run)
    lines, homes, works = (run.tables[name] for name in ("lines", "homes", "works"))
    before, after, volts = (
        page.locator("figure", has=page.get_by_role("heading", name=title, exact=True))
        for title in ("Loading today", "Loading after today's works", "Voltage today")
    )
    over = [(lines[f"loading_{view}"] > 1).sum() for view in ("today", "after_works")]
    assert [one.locator("line.beyond").count() for one in (before, after)] == over
    assert over[0] > over[1]
    assert [one.locator("path.beyond").count() for one in (before, after)] == [1, 0]
    assert after.locator(".works").count() == works["remedy"].nunique() == 2
    assert {"216.2", "253"} <= set(volts.locator("text").all_text_contents())
    for figure, part, words in (
        (before, "line", f"Line l1, 15 m: {lines['loading_today'][1]:.0%} of its rating. Works: "),
        (volts, "path", f"Home h7: {homes['lowest_v_today'][7]:.1f} to "),
    ):
        figure.scroll_into_view_if_needed()
        box = figure.locator(part, has_text=words).bounding_box()
        page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2 + 2)
        assert figure.locator("output").inner_text().startswith(words)


@pytest.mark.parametrize("name", ["thesis", "plan"])
def test_the_causes_add_up_to_the_expected_cost(runs, name):
    causes, found = runs[name].tables["causes"].set_index("cause"), runs[name].summary["decision"]
    expected = [found["strategies"][one]["expected_cost"] for one in ("flexible", "never")]
    np.testing.assert_allclose(causes.sum(), expected, rtol=1e-6)
    assert causes["cost_of_never"]["works"] == 0
    assert ("energy at risk" in causes.index) == (name == "plan")


def test_a_sound_feeder_is_told_what_its_cost_is_for(runs, tmp_path, client):
    keys = {"costs.energy_at_risk_per_kwh": 0, "costs.losses_per_kwh": 0.01}
    study = read_study(runs["plan"].folder / "study.toml", keys)
    run = run_study(study, tmp_path / "run", client=client)
    assert run.summary["decision"]["recommendation"].endswith(", mostly for losses.")
    page = (run.folder / "report.html").read_text("utf-8")
    assert "Acting now would cost" in page
    assert "for never acting" not in page


def test_a_maps_loading_falls_as_the_rating_rises(runs):
    """New assets carry nearly the same current, whatever their impedance."""
    run = runs["plan"]
    before = networks.read_feeder(run.study.feeder.path)
    master = run.folder / "after.dss"
    master.write_text("Redirect ../street.dss\nRedirect works.dss")
    after = networks.read_feeder(master)
    for kind, rating in (("lines", "rating_a"), ("transformers", "rating_kva")):
        table, (old, new) = (
            run.tables[kind],
            (getattr(getattr(f, kind), rating) for f in (before, after)),
        )
        np.testing.assert_allclose(table.loading_today * old, table.loading_after_works * new, 0.08)


def test_a_run_shows_briefly_in_a_notebook_and_its_workbook_opens_on_the_advice(runs, tmp_path):
    run, decision = runs["plan"], runs["plan"].summary["decision"]
    assert len(repr(run)) < 600
    assert html.escape(decision["recommendation"]) in run._repr_html_()
    assert "<script>" not in run._repr_html_()
    book = openpyxl.load_workbook(*export_tables(run, tmp_path / "tables.xlsx"))
    assert book.sheetnames[:2] == [book.active.title, "works"]
    assert sorted(book.sheetnames[1:]) == sorted(run.tables) == sorted(SHEETS)
    rows = dict(book.active.iter_rows(values_only=True))
    assert rows["What to do now"] == decision["recommendation"]
    assert rows["Outlay today (<u>)"] == decision["outlay_today"]
    assert rows["lines"] == f"{SHEETS['lines']} length_m: m; rating_a: A"
    assert not any("thesis's option value" in str(label) for label in rows)
    assert "line_loading: Highest loading of a line, % of its rating;" in rows["measures"]


def test_a_sweep_says_where_the_advice_changes_and_keeps_the_warnings(runs, tmp_path, feederworth):
    study, key = runs["plan"].folder / "study.toml", "costs.energy_at_risk_per_kwh"
    status, output, errors = feederworth(
        "sweep", study, "--vary", f"{key}=100,0", "--out", tmp_path
    )
    works = runs["plan"].summary["decision"]["works"]
    assert status == 0
    assert f"Between {key} = 0 and 100, the advice changes from “wait” to “{works}”." in output
    assert re.search(r"Outlay today \(<u>\) +0 +[\d,]+\n", output)
    assert "warning: In every run: 24 futures are too few" in errors
    page = (tmp_path / "sweep.html").read_text("utf-8")
    assert all(words in page for words in ("Advice: wait", "In every run: 24 futures are too few"))


def test_a_home_is_marked_on_the_side_that_it_fails_and_not_by_its_furthest_reading(runs):
    maps, homes = Maps(runs["plan"].tables, networks.Limits()), np.ones(12)
    drawn = maps.voltage("", (205 * homes, 254 * homes), [1, -1, *[0] * 10], "").points[1:]
    assert drawn["value"].tolist() == [254, *[205] * 11]
    assert drawn["is_beyond"].tolist() == [True, True, *[False] * 10]


def test_a_map_with_no_coordinates_keeps_each_lines_length(small_study):
    path = small_study.parent / "street.dss"
    spurs = [f"New Line.s{i} bus1=b{i} bus2=s{i} linecode=cable length=9 units=m" for i in (3, 7)]
    path.write_text("\n".join([path.read_text(), *spurs]))
    feeder = networks.read_feeder(path)
    place = bus_places(feeder)
    near, far = feeder.lines.buses.T
    assert np.hypot(*(place[near] - place[far]).T) == pytest.approx(feeder.lines.length_m)
    assert pdist(place[np.unique(feeder.lines.buses)]).min() > 5


def test_a_map_with_no_coordinates_is_called_a_diagram(runs, small_study):
    assert "the maps are diagrams" in (runs["plan"].folder / "report.html").read_text("utf-8")
    path = small_study.parent / "street.dss"
    places = [f"SetBusXY bus=b{bus} x={15 * bus + 1} y=1" for bus in range(13)]
    path.write_text("\n".join([path.read_text(), "MakeBusList", *places]))
    assert has_coordinates(networks.read_feeder(path))


def test_money_reads_as_people_write_it():
    assert [money(-1234.5, "£"), money(-0.2, "$"), money(9, "EUR")] == ["−£1,234", "$0", "EUR\xa09"]
