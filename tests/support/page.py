"""Working the page of `kubectl dk ui`."""

from pathlib import Path

import yaml
from playwright.sync_api import Locator, Page

from testbed.kube import Kube


def node(page: Page, name: str, kind: str = "Transform") -> Locator:
    return page.locator(f'.node[data-id^="{kind}/"][data-id$="/{name}"]')


def button(page: Page, name: str) -> Locator:
    return page.locator("#actions").get_by_role("button", name=name, exact=True)


def press(page: Page, name: str) -> None:
    button(page, name).click()


def as_user(kube: Kube, user: str, directory: Path) -> dict[str, str]:
    """The variables for a command that has only this user's rights."""
    config = yaml.safe_load(kube.kubectl("config", "view", "--flatten").stdout)
    config["users"][0]["user"]["as"] = user
    (directory / "config").write_text(yaml.safe_dump(config))
    return {"KUBECONFIG": str(directory / "config")}
