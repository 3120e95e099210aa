"""Build the manual with Zensical: `python -m manual [--site-dir DIRECTORY]`."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import zensical

from manual.validation import find_link_errors, find_navigation_errors

PROJECT_ROOT = Path(__file__).resolve().parent.parent
SITE_DIRECTORY = Path("build/manual")  # site_dir in zensical.toml
SOURCE_PATHS = ("zensical.toml", "README.md", "CHANGELOG.md", "docs", "manual/theme")


def build_site(project_root: Path, output_directory: Path) -> None:
    """Build the manual of `project_root` into `output_directory`, or raise RuntimeError."""
    # Zensical scans all of docs_dir, even excluded paths such as .venv, so build from a copy.
    with tempfile.TemporaryDirectory() as temporary_directory:
        staging_directory = Path(temporary_directory).resolve()
        for source_path in SOURCE_PATHS:
            (staging_directory / source_path).parent.mkdir(exist_ok=True)
            (project_root / source_path).copy(staging_directory / source_path)

        config_path = staging_directory / "zensical.toml"
        site_directory = staging_directory / SITE_DIRECTORY
        zensical.build(str(config_path), {"clean": True, "strict": True})
        if errors := find_navigation_errors(config_path) or find_link_errors(site_directory):
            raise RuntimeError("\n".join(errors))
        shutil.copytree(site_directory, output_directory, dirs_exist_ok=True)


def main() -> None:
    """Parse the command line and build the site. Exit with status 1 if the build fails."""
    parser = argparse.ArgumentParser(prog="python -m manual", description="Build the manual.")
    parser.add_argument(
        "-d", "--site-dir", type=Path, help=f"output directory (default: {SITE_DIRECTORY})"
    )
    output_directory = parser.parse_args().site_dir
    if output_directory is None:
        # Only the default directory is cleared: another may contain unrelated files.
        output_directory = PROJECT_ROOT / SITE_DIRECTORY
        shutil.rmtree(output_directory, ignore_errors=True)
    try:
        build_site(PROJECT_ROOT, output_directory)
    except RuntimeError as error:
        sys.exit(str(error))
    print(f"Built {output_directory / 'index.html'}")


if __name__ == "__main__":
    main()
