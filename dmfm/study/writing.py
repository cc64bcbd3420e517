"""Keys and values as a study file spells them."""

import json
import re
from collections.abc import Mapping


def toml_line(key: str, value: object, comment: str = "") -> str:
    name = key if re.fullmatch(r"[A-Za-z_]\w*", key, re.ASCII) else toml_value(key)
    return f"{name} = {toml_value(value)}" + (f"  # {comment}" if comment else "")


def toml_value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(toml_line(key, item) for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(value)
