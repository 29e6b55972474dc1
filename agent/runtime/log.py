"""The agent's logger. It goes through `logging`, so a program that has set nothing up keeps its standard output."""

import logging

import structlog

log = structlog.wrap_logger(logging.getLogger("feedermend"))
