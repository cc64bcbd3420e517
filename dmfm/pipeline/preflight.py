"""Mistakes in a study that would otherwise show only after a long download."""

from dmfm.checks.registry import validate_settings
from dmfm.errors import InputError, require_choice
from dmfm.models.registry import METHODS
from dmfm.study.keys import Study


def check_study(study: Study) -> None:
    try:
        validate_settings(study.checks)
        for name in filter(None, (*(study.backtest.methods or ()), study.forecast.method)):
            require_choice("method", name, METHODS)
    except InputError as error:
        raise InputError(f"{study.argument}: {error}") from None
    for file in (study.series.names, study.source.stations, study.regressors and study.regressors.file):
        if isinstance(file, str) and not study.path(file).is_file():
            raise InputError(
                f"{study.argument} names {file}, which does not exist; paths are relative to the study file"
            )
