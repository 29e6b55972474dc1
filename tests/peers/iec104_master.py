"""A SCADA client on c104. It prints each value that it hears, and takes lines such as `latch 1 1` or `set 0 2`."""

import os
import sys
import threading
import time

import c104


def say(*words):
    os.write(1, f"{' '.join(map(str, words))}\n".encode())


# The library refuses a callback without exactly these annotations.
def heard(point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage) -> c104.ResponseState:
    say("binary" if point.io_address < 20_000 else "analog", point.io_address % 10_000, int(point.value))
    return c104.ResponseState.SUCCESS


def keep_interrogating():
    """The library takes a point with a time tag or without, and never both."""
    while True:
        time.sleep(0.3)
        if connection.is_muted:  # on a busy machine, the library may miss its own turn to start the transfer
            connection.unmute()
        else:
            connection.interrogation(common_address=1, wait_for_response=False)


client = c104.Client()
connection = client.add_connection("127.0.0.1", int(sys.argv[1]), c104.Init.ALL)
station = connection.add_station(common_address=1)
for index in range(8):
    station.add_point(10_000 + index, c104.Type.M_SP_NA_1).on_receive(heard)
    station.add_point(20_000 + index, c104.Type.M_ME_NB_1).on_receive(heard)
    station.add_point(30_000 + index, c104.Type.C_SC_NA_1, command_mode=c104.CommandMode.SELECT_AND_EXECUTE)
    station.add_point(40_000 + index, c104.Type.C_SE_NB_1)
client.start()
threading.Thread(target=keep_interrogating, daemon=True).start()
for verb, index, value in map(str.split, sys.stdin):
    point = station.get_point((30_000 if verb == "latch" else 40_000) + int(index))
    point.value = bool(int(value)) if verb == "latch" else c104.Int16(int(value))
    # The library now and then misses a confirmation that comes amid an interrogation, and gives up after its select.
    if not point.transmit(c104.Cot.ACTIVATION) and verb == "latch":
        point.transmit(c104.Cot.ACTIVATION)
    say("done", 0, 0)
os._exit(0)
