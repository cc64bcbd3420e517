"""The stages of a run, and their sequence. A stage does nothing if its stored result is current."""
