"""URLs of a store's pages."""

import os
from urllib.parse import urlsplit

PAGES_PATH = "/pages"
PAGES_VARIABLE = "VPP_PAGES_URL"


def get_pages_url() -> str | None:
    """Return the URL of the store's root, without credentials, or None if it is not served."""
    url = urlsplit(os.environ.get(PAGES_VARIABLE, "").rstrip("/"))
    return url._replace(netloc=url.netloc.rpartition("@")[2]).geturl() or None


def get_page_address(store_location: str, name: str) -> str:
    """Return the URL of the page `name` if the store is served, and else its path."""
    return f"{get_pages_url() or store_location}/{name}"
