"""Jobs that misbehave on request, for a real worker process."""

import os
import time


def obliging(network):
    def work(steps, report):
        for step, argument in steps:
            match step:
                case "report":
                    report(argument)
                case "report_for_ever":
                    while True:
                        report(argument)
                        time.sleep(0.01)
                case "sign":
                    argument.write_text(str(os.getpid()))
                case "print":
                    os.write(1, argument)
                case "hang":
                    sum(range(10**15))  # holds the GIL, as stuck native code may
                case "die":
                    os._exit(3)
                case "die_once" if not argument.exists():
                    argument.touch()
                    os._exit(3)
                case "raise":
                    raise ValueError(argument)
        return network

    return work


def broken(network):
    raise ImportError("no module named highspy")
