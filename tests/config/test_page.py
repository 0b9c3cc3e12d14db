from pathlib import Path

from fenicsbary.config.page import page


def test_the_config_page_is_current():
    assert (Path(__file__).parents[2] / "docs" / "config.md").read_text("utf-8") == page(), "run `make docs`"
