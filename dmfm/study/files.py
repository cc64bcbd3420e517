"""Reading a study file, explaining its mistakes, and writing keys in its syntax."""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from dmfm.errors import InputError
from dmfm.runtime.files import check_version
from dmfm.study import builtin
from dmfm.study.keys import FORMAT_VERSION, Section, Study, is_folder_name

AnySection = TypeVar("AnySection", bound=Section)


def load_study(argument: str, **overrides: dict[str, Any]) -> Study:
    """Read a built-in study, a TOML file or a bare .npz. Overrides that are not None replace its keys."""
    path = Path(argument)
    if argument not in builtin.names() and not path.is_file():
        hint = f"; did you mean {argument}.toml?" if Path(f"{argument}.toml").is_file() else ""
        raise InputError(
            f"{argument} is neither a file nor a built-in study ({', '.join(builtin.names())}){hint}"
        )
    table: dict[str, Any] = {"source": {"files": path.name}}
    if path.suffix.lower() != ".npz":
        try:
            table = tomllib.loads(builtin.text(argument) if argument in builtin.names() else _decode(path))
        except UnicodeDecodeError as error:
            raise InputError(
                f"{argument} is not UTF-8 text; expected a TOML study, which `dmfm init` writes"
            ) from error
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{argument} is not a TOML study file: {error}. `dmfm init` writes one"
            ) from None
    if isinstance(version := table.get("format_version"), int):
        check_version(path, version, FORMAT_VERSION)
    for section, keys in overrides.items():
        if isinstance(given := table.setdefault(section, {}), dict):
            given.update({key: value for key, value in keys.items() if value is not None})
    try:
        return Study.model_validate({"name": path.stem, **table}, context=argument)
    except ValidationError as error:
        raise InputError(f"{argument}: {_explain(error)}") from None


def _decode(path: Path) -> str:
    content = path.read_bytes()
    # Windows PowerShell's > writes UTF-16.
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def _explain(error: ValidationError) -> str:
    """Describe the first mistake, with every form that its key accepts."""
    details = error.errors(include_url=False)
    depth = 3 if (location := details[0]["loc"])[:1] == ("sums",) else 2
    *names, key = [*location, "", "", ""][:depth]
    section = ".".join(filter(None, map(str, names)))
    same = [detail for detail in details if detail["loc"][:depth] == location[:depth]]
    place = f"[{section}] {key}".strip() + ": " if section else ""
    if isinstance(cause := details[0].get("ctx", {}).get("error"), Exception):
        return f"{place}{cause}"
    if details[0]["type"] == "missing" and len(details[0]["loc"]) <= 2:
        return f"{place}this is required"
    messages = (detail["msg"].replace("Input should be ", "") for detail in same)
    forms = dict.fromkeys(message.replace("tuple", "list").lower() for message in messages)
    got = "" if key in ("url", "headers", "database") or not key else f"got {details[0]['input']!r}; "
    hints = dict.fromkeys(("origin", "destination", "count"), "; other names for a column go under aliases")
    hints["drop"] = '; rules look like [["fare", "<", 0]]'
    return f"{place}{got}expected {' or '.join(forms)}{hints.get(str(key), '')}"


def study_from(table: dict[str, Any]) -> Study:
    """Check the parsed TOML of a study, and raise an `InputError` that names any wrong key."""
    return section_from(Study, table)


def section_from(kind: type[AnySection], table: dict[str, Any]) -> AnySection:
    """Do the same for one section."""
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def toml_line(key: str, value: object, comment: str = "") -> str:
    """Return the line `key = value` of a study file, with any comment after it."""
    name = key if re.fullmatch(r"[A-Za-z_]\w*", key, re.ASCII) else toml_value(key)
    return f"{name} = {toml_value(value)}" + (f"  # {comment}" if comment else "")


def toml_value(value: object) -> str:
    """Write a value as TOML."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(toml_line(key, item) for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(value)


def study_name(argument: str) -> str:
    """Return the name of the study's folders, even if the rest of the study has a mistake."""
    with suppress(OSError, ValueError):
        if argument not in builtin.names() and Path(argument).suffix.lower() != ".npz":
            name = tomllib.loads(_decode(Path(argument))).get("name")
            return name if isinstance(name, str) and is_folder_name(name) else Path(argument).stem
    return Path(argument).stem
