"""The built-in study files."""

from importlib.resources import files

from dmfm.errors import require_choice

# Table 1 of Yu, Chen, Xiao and Han. It is kept out of the study file so that edited copies do not show it.
PUBLISHED_RMSE = {
    "nyc-taxi": {
        "MFMLSE": 12.68, "MFML2E": 13.16, "MFV": 12.75, "MFi": 12.81, "MFrw": 14.69, "MFmean": 13.34,
        "VFV": 12.71, "VFi": 12.74, "VFrw": 14.90, "VFmean": 13.33,
        "MAR": 12.71, "MARR": 12.72, "VAR": 19.05, "iAR": 12.86, "Xrw": 16.12, "Xmean": 13.35,
    }
}  # fmt: skip


def names() -> list[str]:
    found = (file.name for file in files(__name__).iterdir())
    return sorted(name.removesuffix(".toml") for name in found if name.endswith(".toml"))


def text(name: str) -> str:
    require_choice("built-in study", name, names())
    return (files(__name__) / f"{name}.toml").read_text(encoding="utf-8")
