"""The page, in headless Chromium."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from linecal.estimators.solution import Estimate, LineEstimate
from linecal.model.results import Finding, Quantity
from linecal.pipeline.records import StreamReport
from tests.support.results import NOON_S, made_up_network, made_up_results
from tests.support.serving import serving

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as browser:
        yield browser


@contextmanager
def visit(browser, served):
    """Fails on a script error, a breach of the content security policy, or a request to another host."""
    faults = []
    with browser.new_context(viewport={"width": 1440, "height": 1000}) as context:
        page = context.new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: _is_fault(line) and faults.append(line.text))
        page.on("request", lambda request: served.url in request.url or faults.append(request.url))
        assert "default-src 'none'" in page.goto(served.url).headers["content-security-policy"]
        yield page
    assert faults == []


def _is_fault(line):
    return line.type == "error" and "Failed to load resource" not in line.text


def names(page):
    return page.locator("tbody td:first-child")


def row(page, name):
    return page.locator("tbody tr", has=page.get_by_role("button", name=name, exact=True))


def tab(page, name):
    page.locator("#tabs").get_by_role("button", name=name).click()


def test_the_page_waits_then_follows_results_live_and_marks_them_when_stale_or_lost(browser, served, network):
    with visit(browser, served) as page:
        expect(page.locator("#notice")).to_contain_text("No result yet")
        expect(page.locator("#map .no_data")).to_have_count(3)
        for minute, reactance in enumerate((41.25, 42.5)):
            line = LineEstimate(x_ohm=Estimate(reactance, 0.12))
            served.publish(made_up_results(network, NOON_S + minute, lines={"L0": line}))
            expect(row(page, "L0")).to_contain_text(f"{reactance:.2f} ± 0.12")
        expect(page.locator("#freshness")).to_contain_text("Live")
        expect(page.locator("#notice")).to_be_hidden()

        served.board.clock.now += 600
        served.publish(made_up_results(network, method="lse", lines={"L0": None}))
        expect(page.locator("#notice")).to_contain_text("Stale: these results rest on data that ended 10 min")
        page.select_option("#method", "lse")
        expect(row(page, "L0")).to_contain_text("No data")
        expect(page.locator("#notice")).to_contain_text("a backlog, a replay or a wrong clock")
        served.halt()
        expect(page.locator("#notice")).to_contain_text("does not answer")


def test_values_stand_against_nameplate_and_class_and_undetermined_ones_are_no_numbers(browser):
    network = made_up_network(4)
    lines = {name: LineEstimate(x_ohm=Estimate(x, 0.5)) for name, x in (("L0", 30), ("L3", 46.5))}
    with serving(network) as served, visit(browser, served) as page:
        for minute in range(-6, 1):
            vague = ["L1", "S0/I0", *["L2"] * (minute == -3)]
            results = made_up_results(network, NOON_S + 60 * minute, lines=lines, vague=vague)
            wild = Quantity(value=1.02, sigma=0.001, determined=True)
            results.channels[2] = results.channels[2].model_copy(update={"ratio": wild})
            served.publish(results)
        expect(page.locator("#freshness")).to_contain_text("12:00:00 UTC")
        expect(names(page)).to_have_text(["L0", "L1", "L2", "L3"])
        expect(row(page, "L0")).to_contain_text("Off nameplate")
        expect(row(page, "L0")).to_contain_text("−25.0%")
        expect(row(page, "L3")).to_contain_text("OK")  # 16% off, but its bar reaches into the tolerance
        expect(row(page, "L1").locator("td.number")).to_have_text(["undetermined"] * 3)
        expect(row(page, "L1").locator("svg")).to_have_count(0)
        expect(page.locator("#map .weak")).to_have_count(1)

        for order in (["L0", "L2", "L3", "L1"], ["L3", "L2", "L0", "L1"]):
            page.get_by_role("button", name="X, Ω").click()
            expect(names(page)).to_have_text(order)

        page.locator("#map .reach", has_text="L2:").dispatch_event("click")
        expect(page.locator("#subject")).to_have_text("L2")
        expect(page.locator("#charts .band")).to_have_count(6)  # three charts, each broken once

        page.get_by_role("button", name="Instruments outside class").click()
        expect(names(page)).to_have_text([results.channels[2].id])
        expect(page.locator("tbody")).to_contain_text("2.00 ± 0.10")
        page.fill("#filter", "S0/")
        expect(row(page, "S0/V0")).to_contain_text("Reference")
        row(page, "S0/I0").get_by_role("button").click()
        expect(page.locator("#charts")).to_contain_text("Not determined in this span")


def test_names_stay_text(browser):
    name = '<img src=x onerror="alert(1)">/#?&'
    network = made_up_network(ids=[name])
    with serving(network) as served, visit(browser, served) as page:
        served.board.report(StreamReport(f"{name}#1", 30, (), NOON_S * 10**6, 90, {name: 1}))
        served.publish(made_up_results(network, findings=[Finding(kind=name, subject=name, message=name)]))
        for title in ("Sources", "Findings", "Lines"):
            tab(page, title)
            expect(page.locator("tbody")).to_contain_text(name)
            expect(page.locator("main img")).to_have_count(0)
        row(page, name).get_by_role("button").click()
        expect(page.locator("#subject")).to_have_text(name)
        expect(page.locator("#charts .band")).to_have_count(3)


def test_with_a_token_the_page_asks_for_it_then_streams_and_exports(browser, network):
    with serving(network, token="sesame") as served, visit(browser, served) as page:
        served.publish(made_up_results(network))
        page.fill("#token", "wrong")
        page.keyboard.press("Enter")
        expect(page.locator("#refused")).to_be_visible()
        page.fill("#token", "sesame")
        with page.expect_response("**/events*") as events:
            page.keyboard.press("Enter")
        assert events.value.ok
        expect(page.locator("#freshness")).to_contain_text("Live")
        page.click("summary")
        with page.expect_download() as download:
            page.get_by_role("button", name="Line parameters").click()
        assert download.value.suggested_filename == "linecal-parameters.csv"
        assert "L2" in Path(download.value.path()).read_text()
        assert "sesame" not in page.url


def test_a_grid_of_2346_lines_is_drawn_whole_and_its_tables_are_paged(browser):
    network = made_up_network(2346)
    with serving(network) as served, visit(browser, served) as page:
        served.publish(made_up_results(network, vague=["L2000"]))
        expect(page.locator("#map .ok")).to_have_count(2345)
        expect(names(page)).to_have_count(25)
        expect(names(page).first).to_have_text("L2000")
        page.get_by_role("button", name="Next").click()
        expect(page.locator(".foot")).to_contain_text("26–50 of 2,346")
        expect(page.locator("#map text")).to_have_count(0)
        page.fill("#filter", "l1234")
        row(page, "L1234").get_by_role("button").click()
        bus = network.branch["L1234"].to_end.bus
        expect(page.locator("#about")).to_contain_text(f"to {bus}")
        expect(page.locator("#map text").first).to_be_visible()  # zoomed in far enough for names
        tab(page, "Instruments")
        expect(page.locator(".foot")).to_contain_text(f"1–25 of {len(network.channels):,}")
