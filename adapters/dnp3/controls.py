"""A write as a control object, and what the answer to one means."""

from py1815.application import FunctionCode, IIN2Bit, Response
from py1815.control import CommandStatus
from py1815.master import controls

from ..field.sockets import LinkError
from ..field.stations.points import StationWrite
from ..field.stations.station import NotSelected, Refused
from .settings import SET_POINT_VARIATIONS

_NOT_UNDERSTOOD = (IIN2Bit.FUNC_NOT_SUPPORTED, IIN2Bit.OBJECT_UNKNOWN, IIN2Bit.PARAM_ERROR)
_FOR_NOW = frozenset(
    {
        *(CommandStatus.TIMEOUT, CommandStatus.NO_SELECT),
        *(CommandStatus.TOO_MANY_OPS, CommandStatus.BLOCKED_OTHER_MASTER),
    }
)
_FOR_GOOD = frozenset(
    {
        *(CommandStatus.FORMAT_ERROR, CommandStatus.NOT_SUPPORTED, CommandStatus.OUT_OF_RANGE),
        *(CommandStatus.LOCAL, CommandStatus.DOWNSTREAM_LOCAL, CommandStatus.NOT_AUTHORIZED),
        *(CommandStatus.AUTOMATION_INHIBIT, CommandStatus.BLOCKED, CommandStatus.NON_PARTICIPATING),
    }
)


def control_body(write: StationWrite) -> bytes:
    """Raises `Refused` for a value that its point cannot hold."""
    table, index = write.key
    try:
        if table == "analog_output":
            return controls.encode([controls.analog(index, write.value, SET_POINT_VARIATIONS[write.code])])
        options = {"operation": write.code, "on_time_ms": round(1000 * write.pulse_s)}
        return controls.encode([controls.binary(index, options)])
    except ValueError as error:
        raise Refused(str(error)) from None


def check_answer(body: bytes, response: Response, function: FunctionCode) -> None:
    """Raises unless it is a faithful echo with no complaint. A plain `LinkError` means that it may have operated."""
    to_select = function is FunctionCode.SELECT
    if not response.body and any(map(response.iin.is_set, _NOT_UNDERSTOOD)):
        raise Refused("it does not take such a control")
    if response.body[:-1] != body[:-1]:
        raise (NotSelected if to_select else LinkError)("its answer is about another control")
    code = response.body[-1] & 0x7F
    status = CommandStatus(code) if code in tuple(CommandStatus) else CommandStatus.UNDEFINED
    answer = f"it answers {status.name.lower().replace('_', ' ')}"
    if status is CommandStatus.TIMEOUT and function is FunctionCode.DIRECT_OPERATE:
        raise LinkError(answer)  # no select can have lapsed, so it is a gateway that has had no answer
    if status in _FOR_NOW or (to_select and status is CommandStatus.ALREADY_ACTIVE):
        raise NotSelected(answer)
    if status is not CommandStatus.SUCCESS:
        # A hardware error, say, may come after the coil has been driven.
        raise (Refused if to_select or status in _FOR_GOOD else LinkError)(answer)
