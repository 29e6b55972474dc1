"""A SCADA master on opendnp3. It prints each value that it hears, and takes lines such as `latch 1 1` or `set 0 2`."""

import os
import sys

import opendnp3 as dnp3

TABLES = {"Binary": "binary", "DoubleBitBinary": "double", "Analog": "analog"}


def say(*words):
    os.write(1, f"{' '.join(map(str, words))}\n".encode())


class Values(dnp3.ISOEHandler):
    def BeginFragment(self, info):
        pass

    def EndFragment(self, info):
        pass

    def Process(self, info, values):
        for found in values:
            if table := TABLES.get(type(found.value).__name__):
                say(table, found.index, int(found.value.value))


manager, values, application = dnp3.DNP3Manager(1), Values(), dnp3.IMasterApplication()
hosts = [dnp3.IPEndpoint("127.0.0.1", int(sys.argv[1]))]
channel = manager.AddTCPClient("scada", dnp3.levels.NOTHING, dnp3.ChannelRetry.Default(), hosts, "127.0.0.1", None)
config = dnp3.MasterStackConfig()
config.link.LocalAddr, config.link.RemoteAddr = 1, 10
master = channel.AddMaster("scada", values, application, config)
master.Enable()
for verb, index, value in map(str.split, sys.stdin):
    latch = dnp3.OperationType.LATCH_ON if int(value) else dnp3.OperationType.LATCH_OFF
    control = dnp3.ControlRelayOutputBlock(latch) if verb == "latch" else dnp3.AnalogOutputInt16(int(value))
    master.SelectAndOperate(control, int(index), lambda _: say("done", 0, 0))
os._exit(0)
