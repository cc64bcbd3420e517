from dataclasses import replace

import pytest

from dmfm.sources.downloads import File, TallyReceipt
from dmfm.sources.patterns import is_clutter
from dmfm.sources.transport import Version

PLACE = {
    "name": "a.csv",
    "location": "https://host/a.csv",
    "address": "https://host/a.csv",
    "replaced": False,
}
FILE = File(**PLACE, version=Version(10, '"one"'))
RECEIPT = TallyReceipt(**PLACE, version=FILE.version, checksum="sha256:0", recipe="usual")


@pytest.mark.parametrize(
    ("changes", "recipe", "pinned", "reason"),
    [
        ({}, "usual", "sha256:0", None),
        ({"version": Version(None, '"one"', "today")}, "usual", None, None),
        ({"version": Version(10, '"two"')}, "usual", None, "it has changed"),
        ({"version": Version()}, "usual", None, "its host does not say when it changes"),
        ({"address": "https://other/a.csv"}, "usual", None, "its address has changed"),
        ({}, "another", None, "the study reads it in another way"),
        ({}, "usual", "sha256:1", "the study pins another checksum"),
    ],
)
def test_a_receipt_says_why_it_is_stale(changes, recipe, pinned, reason):
    assert RECEIPT.why_stale(replace(FILE, **changes), recipe, pinned) == reason


def test_windows_paths_of_clutter_are_passed_over():
    assert (
        is_clutter(r"C:\trips\~$a.xlsx")
        and is_clutter(r"C:\trips\_SUCCESS")
        and not is_clutter(r"C:\trips\a.xlsx")
    )
