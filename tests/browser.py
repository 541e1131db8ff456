"""Headless Chromium, for the tests of pages."""

import os
import shutil

import pytest

DESKTOP, PHONE = 1280, 390
needs_browser = pytest.mark.skipif(
    not all(map(shutil.which, ["chromium", "chromedriver"])), reason="needs chromium-driver"
)
# Whatever passes the window's edge, or hides some of its content, or is a label that leaves its chart.
_CUT_OFF = """
return [...document.querySelectorAll('html, body *')].filter(each => {
  const box = each.getBoundingClientRect(), style = getComputedStyle(each);
  if (!box.width || !each.checkVisibility()) return false;
  const chart = each.tagName === 'text' && each.ownerSVGElement;
  const frame = chart ? chart.getBoundingClientRect() : {left: 0, right: innerWidth};
  const hides = style.overflowX !== 'visible' && each.scrollWidth > each.clientWidth + 1;
  return box.left < frame.left - 1 || box.right > frame.right + 1 || hides;
}).map(each => each.outerHTML.slice(0, 100))
"""


def chromium():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update disable-dev-shm-usage no-proxy-server" + " no-sandbox" * (
        os.geteuid() == 0
    )
    # No name resolves, so the page shows that it needs no outside network.
    for flag in [*flags.split(), "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]:
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def cut_off(browser, width):
    """What a window of this width does not show whole. Chromium's own cannot be as narrow as a phone."""
    metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    return browser.execute_script(_CUT_OFF)


def texts(browser, selector):
    """The text of each visible element. It is one script, since a live page replaces its elements."""
    found = "[...document.querySelectorAll(arguments[0])].filter(each => each.checkVisibility())"
    return browser.execute_script(f"return {found}.map(each => each.innerText)", selector)
