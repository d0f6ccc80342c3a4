"""The report in a real browser."""

import json
import os
import shutil

import pytest

import pyomo_opfcvx as opf
from tests.studies.conftest import HOSTILE_BUS, HOSTILE_NAMES
from tests.studies.support import RING, RUNS

webdriver = pytest.importorskip("selenium.webdriver")


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless disable-gpu disable-quic disable-background-networking disable-sync"
    for flag in (*flags.split(), "disable-component-update", "window-size=1400,1000"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def open_offline(browser, path):
    """Open a report, and check that it is whole, raises no error and asks for nothing else."""
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(path.as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = [e["params"]["request"]["url"] for e in events if e["method"].endswith("WillBeSent")]
    assert [url for url in asked if not url.startswith("data:")] == [path.as_uri()]
    assert browser.get_log("browser") == []
    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert widths and all(widths)


def column(browser, title, table="runs"):
    script = """
        const table = document.getElementById(arguments[1]);
        const heads = [...table.querySelectorAll('th')].map(th => th.textContent);
        const rows = [...table.querySelectorAll('tbody tr:not([hidden])')];
        return rows.map(row => row.cells[heads.indexOf(arguments[0])].textContent)"""
    return browser.execute_script(script, title, table)


def test_the_table_sorts_by_value_and_filters(browser, unbroken):
    frame, out = unbroken
    open_offline(browser, out / "report.html")
    # Costs of three and four digits, which sort differently as text.
    costs = [f"{cost:.2f}" for cost in frame["upper_bound"].dropna().sort_values()]
    assert costs != sorted(costs)
    heading = browser.find_element("xpath", "//*[@id='runs']//th[.='upper bound']")
    heading.click()
    assert column(browser, "upper bound") == [*costs, ""]
    heading.click()
    assert column(browser, "upper bound") == [*reversed(costs), ""]
    browser.find_element("xpath", "//*[@id='runs']//button[.='case']").send_keys("\n")
    assert column(browser, "case") == sorted(frame["case"])
    browser.find_element("id", "filter").send_keys("RING ropf3")
    assert column(browser, "case") == ["ring"] * 4
    assert browser.find_element("id", "matching").text == f"4 of {RUNS}"


def test_the_gaps_stand_side_by_side(browser, unbroken):
    frame, out = unbroken
    open_offline(browser, out / "report.html")
    shown = column(browser, "ropf3 gap (%)", "gaps")
    assert shown.pop(4) == "error"
    gaps = 100 * frame.query("relaxation == 'ropf3'")["gap"]
    assert list(map(float, shown)) == pytest.approx(gaps.tolist(), abs=0.005)


@pytest.mark.parametrize("window", [500, 1280])
def test_the_text_of_figures_can_be_read_and_the_page_fits(browser, unbroken, tmp_path, window):
    opf.write_report(opf.certify(RING, relaxation="ropf3"), tmp_path / "one.html")
    smallest_text_in_pixels = """
        return [...document.images].map(image => {
            const svg = atob(image.src.split(',')[1]);
            const sizes = [...svg.matchAll(/font(?:-size)?:[^;"]*?([\\d.]+)px/g)].map(m => +m[1]);
            return Math.min(...sizes) * image.width / svg.match(/viewBox="0 0 ([\\d.]+)/)[1];
        })"""
    browser.set_window_size(window, 1000)
    for path in (tmp_path / "one.html", unbroken[1] / "report.html"):
        open_offline(browser, path)
        assert min(browser.execute_script(smallest_text_in_pixels)) > (
            12 if window > 1000 else 10.5
        )
        assert browser.execute_script("return document.body.scrollWidth <= innerWidth")


def test_hostile_names_stay_text(browser, hostile, tmp_path):
    opf.write_report(opf.certify(hostile[2][4], relaxation="ropf3"), tmp_path / "one.html")
    for path in (tmp_path / "one.html", hostile[1] / "report.html"):
        open_offline(browser, path)
        text = browser.execute_script("return document.querySelector('main').textContent")
        assert HOSTILE_BUS in text and HOSTILE_NAMES[4] in text
        assert browser.execute_script("return [window.hacked, document.scripts.length]") == [
            None,
            1,
        ]
    assert column(browser, "case") == [name.replace("\n", "?") for name in HOSTILE_NAMES]
