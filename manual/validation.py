"""Checks that Zensical's strict mode omits: navigation entries, and links to non-Markdown files."""

import html
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

type Navigation = str | list[Navigation] | dict[str, Navigation]

_LINK_URL = re.compile(r'<a\b[^>]*\shref="([^"]*)"')


def _iterate_page_paths(navigation: Navigation) -> Iterator[str]:
    if isinstance(navigation, str):
        yield navigation
    else:
        for entry in navigation.values() if isinstance(navigation, dict) else navigation:
            yield from _iterate_page_paths(entry)


def find_navigation_errors(config_path: Path) -> list[str]:
    """Compare the `nav` in `config_path` with the Markdown files under its directory."""
    root = config_path.parent
    navigation = tomllib.loads(config_path.read_text("utf-8"))["project"]["nav"]
    listed_paths = set(_iterate_page_paths(navigation))
    existing_paths = {path.relative_to(root).as_posix() for path in root.rglob("*.md")}
    return [
        f"{config_path.name}: nav omits {path}"
        if path in existing_paths
        else f"{config_path.name}: nav entry {path} does not exist"
        for path in sorted(listed_paths ^ existing_paths)
    ]


def find_link_errors(site_directory: Path) -> list[str]:
    """Return an error message for each relative link whose target is not a file of the site."""
    errors = []
    # 404.html uses absolute paths, which only a web server resolves.
    for page_path in sorted(set(site_directory.rglob("*.html")) - {site_directory / "404.html"}):
        for url in sorted(set(_LINK_URL.findall(page_path.read_text("utf-8")))):
            parts = urlsplit(html.unescape(url))
            if parts.scheme or parts.netloc or not parts.path:
                continue
            target_path = (page_path.parent / unquote(parts.path)).resolve()
            if not (target_path.is_file() and target_path.is_relative_to(site_directory)):
                page_name = page_path.relative_to(site_directory)
                errors.append(f"{page_name}: link target {url} is not a file of the site")
    return errors
