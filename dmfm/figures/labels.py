"""Names, cut to fit. This module alone needs no matplotlib."""


def short(label: str, most: int = 26) -> str:
    """Cut from the middle, since names often differ only at their ends."""
    label = " ".join(label.split())
    if len(label) <= most:
        return label
    tail = label[-(most // 3 + 1) :].rpartition(" ")[2]
    return f"{label[: most - 2 - len(tail)].rstrip()}\u2026 {tail}"
