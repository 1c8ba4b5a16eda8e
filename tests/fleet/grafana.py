"""The shipped dashboard's queries, filled in as Grafana would, and the shipped scrape config."""

import json
import re
import shutil

from tests.support import ROOT, Prometheus

DASHBOARD = json.loads((ROOT / "config/grafana.json").read_text())
VARIABLES = [each for each in DASHBOARD["templating"]["list"] if each["type"] == "query"]


def scraping(url, folder):
    shutil.copy(ROOT / "config/alerts.yml", folder)
    example = (ROOT / "config/prometheus.yml").read_text()
    return Prometheus(folder, example.replace("127.0.0.1:9753", url[7:]).replace(" 5s", " 1s"))


def filled(query, **chosen):
    values = {each["name"]: each["allValue"] for each in VARIABLES} | {"__rate_interval": "1m"} | chosen
    return re.sub(r"\$(\w+)", lambda found: values[found[1]], query)


def panel_queries(**chosen):
    """Each with its legend."""
    targets = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
    return [(filled(target["expr"], **chosen), target["legendFormat"]) for target in targets]


def choices(prometheus):
    """What each variable offers."""
    offered = {}
    for each in VARIABLES:
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", each["query"]).groups()
        offered[each["name"]] = {series["metric"][label] for series in prometheus.query(filled(selector))}
    return offered
