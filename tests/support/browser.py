"""Headless Chromium with no network, for the interactive page."""

import shutil

from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.support.ui import WebDriverWait

PROGRAM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")


class Browser(webdriver.Chrome):
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = PROGRAM
        for flag in "headless", "no-sandbox", "window-size=1300,900", "disable-dev-shm-usage":
            options.add_argument(f"--{flag}")
        options.add_argument("--disable-background-networking")
        options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        super().__init__(options, webdriver.ChromeService(DRIVER))
        self.set_network_conditions(offline=True, latency=0, throughput=0)

    def open(self, file):
        """Open the page, and return the seconds until the graph was drawn."""
        self.get(file.as_uri())
        return self.until_drawn()

    def until_drawn(self):
        return float(self.until(lambda: self.one("body").get_attribute("data-ready"))) / 1000

    def until(self, condition):
        return WebDriverWait(self, 30, 0.05).until(lambda _: condition())

    def one(self, selector):
        return self.find_element("css selector", selector)

    def nodes(self):
        return self.find_elements("css selector", "path.point")

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
        return self.execute_script(script, selector)

    def click_at(self, element):
        ActionChains(self).move_to_element(element).pause(0.2).click().perform()
