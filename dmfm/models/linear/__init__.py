"""The linear models: the paper's own, and its fifteen rivals."""
