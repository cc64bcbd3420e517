"""The DuckDB queries, one a file."""

from importlib.resources import files


def query(name: str, **fragments: object) -> str:
    """Fragments are SQL that dmfm wrote. Whatever comes from a user is bound as a parameter instead."""
    return (files(__name__) / f"{name}.sql").read_text(encoding="utf-8").format(**fragments)
