import pytest
from helpers import write


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("evry = 'day'", "unknown key 'evry'; did you mean 'every'"),
        ("every = 'daily'", "[series] every: unknown period 'daily'; did you mean 'day'"),
        ("hours = [10, 7]", "0 <= from < to <= 24"),
        ("holidays = 'Narnia'", "unknown holidays"),
        ("top = 0", "[series] top: got 0"),
        ("places = ['z']", "no rows name the places z; the files have a, b"),
        ("start = 2030-01-01", "all 1 rows were dropped: 1 outside start and end"),
        ("start = ", "not a TOML study file"),
    ],
)
def test_mistakes_in_the_study(ingest, keys, message):
    write("2024-01-01,a,b")
    assert message in ingest(series=keys, status=2).err
