"""One log for the agent and its libraries, on standard error."""

import logging
import re
import sys
from typing import Any, Literal

import structlog
from pydantic import BaseModel, ConfigDict

from ..agent.control.effects import Command, Effect, Notice, PublishPlan
from ..agent.runtime.log import log

_CHATTY_LIBRARIES = ("aiohttp", "amqtt", "asyncio", "mqtt", "pymodbus", "transitions")
_CREDENTIALS_IN_URL = re.compile(r"(?<=://)[^\s/@]*:[^\s]*@")
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_NOTICE_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "alarm": logging.ERROR}


class LogSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe level that is logged. Alarms are errors."""
    format: Literal["auto", "json", "text"] = "auto"
    """`auto` is text on a terminal, and one JSON object a line elsewhere."""


def configure_logging(settings: LogSettings) -> None:
    terminal = sys.stderr.isatty()
    as_text = settings.format == "text" or (settings.format == "auto" and terminal)
    shared: list[Any] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        # A plain traceback: one that shows local variables could show a secret.
        structlog.processors.format_exc_info,
        _without_credentials,
    ]
    rendering: list[Any] = [structlog.processors.JSONRenderer()]
    if as_text:
        plain = structlog.dev.plain_traceback
        rendering = [_on_one_line, structlog.dev.ConsoleRenderer(colors=terminal, exception_formatter=plain)]
    formatter = structlog.stdlib.ProcessorFormatter
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(formatter(foreign_pre_chain=shared, processors=[formatter.remove_processors_meta, *rendering]))
    level = logging.getLevelNamesMapping()[settings.level.upper()]
    logging.basicConfig(handlers=[handler], level=level, force=True)
    logging.captureWarnings(True)
    for name in _CHATTY_LIBRARIES:
        logging.getLogger(name).setLevel(max(level, logging.WARNING))
    structlog.configure(
        processors=[*shared, formatter.wrap_for_formatter],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: logging.getLogger("feedermend"),
    )


def log_effect(effect: Effect) -> None:
    if isinstance(effect, Notice):
        details = {"incident": effect.incident, "unserved_kw": effect.unserved_kw}
        known = {key: value for key, value in details.items() if value is not None}
        log.log(_NOTICE_LEVELS[effect.level], effect.kind, text=effect.text, **known)
    elif isinstance(effect, PublishPlan):
        for number, step in enumerate(effect.plan.sequence, 1):
            when = ("by a crew: " if step.crew else "") + (f"after {step.wait_s:.0f} s: " if step.wait_s else "")
            log.info("planned_step", text=f"{number}. {step}: {when}{step.reason}", plan=effect.plan_id)
    elif isinstance(effect, Command):
        log.info("command_sent", id=effect.id, action=effect.action, **{effect.device.kind: effect.device.id})


def _without_credentials(_logger: object, _method: str, line: dict[str, Any]) -> dict[str, Any]:
    return {key: _CREDENTIALS_IN_URL.sub("", value) if isinstance(value, str) else value for key, value in line.items()}


def _on_one_line(_logger: object, _method: str, line: dict[str, Any]) -> dict[str, Any]:
    """A device's or a user's text can then neither forge a line nor steer the terminal."""
    return {
        key: _CONTROL_CHARACTERS.sub(" ", value) if isinstance(value, str) and key != "exception" else value
        for key, value in line.items()
    }
