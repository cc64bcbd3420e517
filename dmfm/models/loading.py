"""Read a saved fit, in today's format or an earlier one."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from dmfm.errors import InputError
from dmfm.models.protocol import Fit
from dmfm.models.storage import FORMAT_VERSION, SaveableModel, SavedFit, saved_fit
from dmfm.runtime.files import load_arrays

SPREAD_IN_FORMAT_3 = ("DMFMX", "SeasonalMean")  # which kept a network's shares among their parameters


def load(path: str | Path) -> Fit:
    """Read a fit written by its `save` method. No code in the file is ever run.

    Examples
    --------
    >>> dmfm.DMFM((3, 3)).fit(dmfm.simulate(200).x).save("fit.npz")
    >>> dmfm.load("fit.npz").forecast(2).mean.shape
    (2, 8, 8)
    """
    import_module("dmfm.models.registry")  # which imports every model of ours
    header, arrays = load_arrays(Path(path), FORMAT_VERSION)
    try:
        saved = _from_format_1(header["fit"], arrays) if "fit" in header else saved_fit(header, arrays)
        if saved.model in SPREAD_IN_FORMAT_3 and "parameter_shares" in saved.parts:
            parts = {name.replace("parameter_shares", "shares"): part for name, part in saved.parts.items()}
            saved = saved._replace(parts=parts)
        if saved.model not in SaveableModel.by_name:
            raise InputError(f"{path} holds a fit of {saved.model}; import that class before loading it")
        return SaveableModel.by_name[saved.model](**saved.settings).restore(saved.parts)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} does not hold a fitted dmfm model") from error


def _from_format_1(tree: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> SavedFit:
    """Read format 1, which stored a tree of the objects' own fields."""
    fit = _plain(tree, arrays)
    parts = _linear_parts(fit) if tree["class"] == "LinearFit" else _count_parts(fit)
    return SavedFit(tree["fields"]["model"]["class"], fit["model"], parts)


def _plain(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_plain(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    return {name: _plain(value, arrays) for name, value in node["fields"].items()}


def _linear_parts(fit: Mapping[str, Any]) -> dict[str, Any]:
    dynamics = fit["_dynamics"]
    return {
        **{name: fit[name] for name in ("data", "loadings", "converged")},
        **{name: dynamics[name] for name in ("estimator", "level", "covariances")},
        "term_lags": tuple(term["lag"] for term in dynamics["terms"]),
        "coefficients": tuple(matrix for term in dynamics["terms"] for matrix in term["matrices"]),
        "state_space": tuple((dynamics["system"] or {}).values()),
    }


def _count_parts(fit: Mapping[str, Any]) -> dict[str, Any]:
    parameters = fit["_parameters"] or {}
    return {**fit["_history"], **{f"parameter_{name}": value for name, value in parameters.items()}}
