"""The manual's links lead somewhere, its API page is whole, and its tutorial's code works."""

import importlib
import math
import re
from pathlib import Path

import pytest
import torch

from airfl_lightning.aggregation import ContractError, Scheme, check_contract
from airfl_lightning.wireless import Radio

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
LINK = r"""(?:\]\(|src=")(?!https?:)([^)#"]*)#?([^)"]*)"""


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


def anchors(page):
    titles = re.findall(r"^#+ (.+)$", prose(page), flags=re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(LINK, prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []
    assert page == PAGES[0] or f"({page.relative_to(ROOT).as_posix()}" in prose(PAGES[0])


def test_the_api_page_lists_what_is_exported():
    for section in prose(ROOT / "docs/api.md").split("\n## ")[1:]:
        module = importlib.import_module(section.split("`")[1])
        cells = " ".join(re.findall(r"^\| (`.*?) \|", section, flags=re.M))
        listed = set(re.findall(r"`(\w+)`", cells))
        assert listed == set(getattr(module, "__all__", listed & set(dir(module))))


def test_the_tutorials_codec_passes_and_its_mistake_is_caught():
    def threshold(source):
        names = {"__name__": "mine"}
        exec(source, names)
        return names["Threshold"]

    page = (ROOT / "docs/first-scheme.md").read_text(encoding="utf-8")
    source = re.search(r"```python\n(.*?)```", page, flags=re.S)[1]
    check_contract(threshold(source))
    with pytest.raises(ContractError, match="sharding"):
        check_contract(threshold(source.replace("mean(dim=1, keepdim=True)", "mean()")))


def test_the_example_link_gives_the_mean_within_its_limits():
    page, names = (ROOT / "docs/stages.md").read_text(encoding="utf-8"), {"__name__": "mine"}
    for example in re.findall(r"```python\n(.*?)```", page, flags=re.S):
        exec(example, names)
    check_contract(names["CommonClip"])
    check_contract(names["Inversion"])
    quiet, values = Radio(server_noise_dbw=-math.inf), torch.arange(12.0).reshape(3, 4)
    result = Scheme(uplink=names["Inversion"](), downlink="ideal", radio=quiet)(values, 1)
    torch.testing.assert_close(result.estimates[0], values.mean(dim=0))
    assert result.metrics["node_power_max_w"] == pytest.approx(1, rel=1e-5)


def test_the_example_attack_and_defence():
    page, names = (ROOT / "docs/attacks.md").read_text(encoding="utf-8"), {"__name__": "mine"}
    for example in re.findall(r"```python\n(.*?)```", page, flags=re.S):
        exec(example, names)
    for subject in (names["Stall"](count=2), names["ByPathGain"], names["Clip"]):
        check_contract(subject, size=21, rounds=2)
    for rule, left in ((None, 0), (names["Clip"](), 0.6)):
        scheme = Scheme(uplink="ideal", rule=rule, downlink="ideal")
        scheme.attack = names["Stall"](count=1)
        assert scheme(torch.ones(5, 1), 1).server_estimate.item() == pytest.approx(left, abs=1e-6)
