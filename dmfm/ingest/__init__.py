"""From files to a panel, in three stages: formats, tallying and assembly."""
