"""A remote terminal unit on opendnp3, with several switches behind outstation 10. tests/support/peers.py drives it.

Switch n has everything at index 4n and up. Its class 0 also holds texts and counters, which many masters stop at.
"""

import json
import os
import sys

import opendnp3 as dnp3

FLAGS = ("fault", "lockout", "tagged", "local")
NUMBERS = {"v_pu": 10_000, "i_a": 10, "p_kw": 1, "q_kvar": 1}
SPARE, EVENTS_KEPT = 63, 20


class Controls(dnp3.ICommandHandler):
    def Begin(self):
        pass

    def End(self):
        pass

    def Select(self, command, index):
        return dnp3.CommandStatus.SUCCESS

    def Operate(self, command, index, handler, how):
        action = "reset" if index % 4 else "close" if command.tcc == dnp3.TripCloseCode.CLOSE else "open"
        print(json.dumps({"n": index // 4, "action": action}), flush=True)
        return dnp3.CommandStatus.SUCCESS


def updates_for(state):
    first, updates = 4 * state["n"], dnp3.UpdateBuilder()
    position = dnp3.DoubleBit.DETERMINED_ON if state["closed"] else dnp3.DoubleBit.DETERMINED_OFF
    updates.Update(dnp3.DoubleBitBinary(position), first)
    for index, name in enumerate(FLAGS, first):
        updates.Update(dnp3.Binary(bool(state.get(name)), dnp3.Flags(1)), index)
    for index, (name, scale) in enumerate(NUMBERS.items(), first):
        updates.Update(dnp3.Analog(round(scale * state.get(name, 0)), dnp3.Flags(1)), index)
    # The chatter pushes the oldest events out of the buffer, and the lockout with them.
    for change in range(5 * EVENTS_KEPT if state.get("flood") else 0):
        updates.Update(dnp3.Binary(change % 2 == 0, dnp3.Flags(1)), SPARE)
    return updates.Build()


port, *certificates = sys.argv[1:]
manager, controls, application = dnp3.DNP3Manager(1), Controls(), dnp3.IOutstationApplication()
listener = "rtu", dnp3.levels.NOTHING, dnp3.ServerAcceptMode.CloseExisting, dnp3.IPEndpoint("127.0.0.1", int(port))
if certificates:
    channel = manager.AddTLSServer(*listener, dnp3.TLSConfig(*certificates), None)
else:
    channel = manager.AddTCPServer(*listener, None)
config = dnp3.OutstationStackConfig(dnp3.DatabaseConfig(SPARE + 1))
config.database.time_and_interval = {}  # tshark takes these for malformed
config.outstation.params.allowUnsolicited = True
config.outstation.eventBufferConfig = dnp3.EventBufferConfig.AllTypes(EVENTS_KEPT)
config.link.LocalAddr, config.link.RemoteAddr = 10, 1
outstation = channel.AddOutstation("rtu", controls, application, config)
outstation.Enable()
print("{}", flush=True)
for line in sys.stdin:
    outstation.Apply(updates_for(json.loads(line)))
os._exit(0)  # its threads do not end in an orderly way
