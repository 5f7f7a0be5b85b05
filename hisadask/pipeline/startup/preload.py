"""Importing this does what a worker would otherwise do in its first task."""

import gc

from numba.core.registry import cpu_target

import hisadask.pipeline.stages  # noqa: F401

cpu_target.target_context.refresh()
gc.freeze()  # a collection would copy every page that the workers share
