"""The bundled models, scenarios and tables."""

from importlib import import_module, resources
from pathlib import Path

from ocp.core.errors import InputError, unknown
from ocp.core.model import Model


def _files(package: str, suffix: str) -> dict[str, Path]:
    paths = Path(str(resources.files(package))).glob(f"[!_]*{suffix}")
    return dict(sorted((path.stem, path) for path in paths))


def model_names() -> list[str]:
    return list(_files("ocp.models", ".py"))


def bundled_model(name: object) -> Model:
    module = str(name).lower().replace("-", "_")
    if module not in model_names():
        raise InputError(unknown("model", name, model_names()), "model")
    return import_module(f"ocp.models.{module}").model


def bundled_scenarios() -> dict[str, Path]:
    return _files("ocp.scenarios", ".toml")


def bundled_tables() -> dict[str, Path]:
    return _files("ocp.scenarios", ".csv")
