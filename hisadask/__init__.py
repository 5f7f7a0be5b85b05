"""Find HI self-absorption in 21 cm survey cubes, by the method of Gibson et al. 2005.

Names are imported when they are first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import Any

from hisadask.version import __version__

_HOMES = {
    "Absorber": "evaluation.absorbers",
    "Config": "config",
    "HisaError": "errors",
    "HisaWarning": "errors",
    "Model": "evaluation.sky",
    "Sampling": "sampling",
    "demo_model": "evaluation.sky",
    "evaluate": "api.evaluating",
    "evaluate_like": "api.evaluating",
    "gas_properties": "features.gas",
    "inject": "api.evaluating",
    "inspect_cube": "api.opening",
    "load_config": "config",
    "open_cube": "api.opening",
    "open_evaluation": "api.evaluating",
    "open_result": "api.opening",
    "open_survey": "api.opening",
    "report": "api.publishing",
    "export": "api.publishing",
    "run": "api.running",
    "score": "evaluation.truth",
    "solve_gas": "features.gas",
    "survey": "api.running",
    "write_model": "evaluation.model_files",
    "write_model_survey": "evaluation.model_files",
}
__all__ = ["__version__", *sorted(_HOMES)]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hisadask' has no attribute {name!r}")
    return getattr(import_module(f"hisadask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
