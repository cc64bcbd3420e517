"""Model specifications, their fitted results, and the table of named methods."""
