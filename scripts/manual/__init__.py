"""The generated parts of the manual. Its reference pages are committed, so that they read well without the site."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
