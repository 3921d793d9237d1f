from tests.keywords.manual import page
from tests.support import ROOT


def test_the_page_says_what_the_table_does():
    found = (ROOT / "docs" / "keywords.md").read_text()
    assert found == page(), "run: python -m tests.keywords.manual > docs/keywords.md"
