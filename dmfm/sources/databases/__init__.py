"""PostgreSQL, SQLite and DuckDB: reaching them, and reading a table a month at a time."""
