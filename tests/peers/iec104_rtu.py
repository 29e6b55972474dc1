"""A remote terminal unit on c104, with several switches at common address 1. tests/support/peers.py drives it.

Switch n has its points at 100n and up. Neighbouring flags go out together, as a sequence with time tags.
"""

import datetime
import json
import os
import sys

import c104

FLAGS = ("fault", "lockout", "tagged", "local")
NUMBERS = ("v_pu", "i_a", "p_kw", "q_kvar")
SWITCHES, SPARE = 9, 5000

port, *certificates = sys.argv[1:]
tls = None
if certificates:
    tls = c104.TransportSecurity(validate=True, only_known=False)
    tls.set_ca_certificate(certificates[0])
    tls.set_certificate(*certificates[1:])
server = c104.Server(ip="127.0.0.1", port=int(port), transport_security=tls)
station = server.add_station(common_address=1)


# The library refuses a callback without exactly these annotations.
def obey(point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage) -> c104.ResponseState:
    if not message.is_select_command:
        n, place = divmod(point.io_address, 100)
        action = "reset" if place == 32 else "close" if point.value == c104.Double.ON else "open"
        print(json.dumps({"n": n, "action": action}), flush=True)
    return c104.ResponseState.SUCCESS


def show(state):
    first, now, spontaneous = 100 * state["n"], datetime.datetime.now(), c104.Cot.SPONTANEOUS
    flags = [station.get_point(address) for address in range(first + 11, first + 11 + len(FLAGS))]
    values, before = [bool(state.get(name)) for name in FLAGS], [point.value for point in flags]
    for point, value in zip(flags, values, strict=True):
        point.info = c104.SingleInfo(value, c104.Quality(), now)
    # It says nothing of events that it has dropped. Here the lockout's is one of them.
    if values != before and not state.get("flood"):
        server.transmit_batch(c104.Batch(spontaneous, flags))
    position, closed = station.get_point(first + 1), c104.Double.ON if state["closed"] else c104.Double.OFF
    if position.value != closed:
        position.info = c104.DoubleInfo(closed, c104.Quality(), now)
        position.transmit(spontaneous)
    for address, name in enumerate(NUMBERS, first + 21):
        point = station.get_point(address)
        point.info = c104.ShortInfo(float(state.get(name, 0)), c104.Quality())
        point.transmit(spontaneous)
    for change in range(2000 if state.get("flood") else 0):
        spare.value = change % 2 == 0
        spare.transmit(spontaneous)


spare = station.add_point(SPARE, c104.Type.M_SP_TB_1)
for first in range(0, 100 * SWITCHES, 100):
    station.add_point(first + 1, c104.Type.M_DP_TB_1)
    for place in range(len(FLAGS)):
        station.add_point(first + 11 + place, c104.Type.M_SP_TB_1)
        station.add_point(first + 21 + place, c104.Type.M_ME_NC_1)
    for address, kind in ((first + 31, c104.Type.C_DC_NA_1), (first + 32, c104.Type.C_SC_NA_1)):
        station.add_point(address, kind, command_mode=c104.CommandMode.SELECT_AND_EXECUTE).on_receive(obey)
server.start()
print("{}", flush=True)
for line in sys.stdin:
    show(json.loads(line))
os._exit(0)
