"""What each command is for, with examples. `feedermend --help` reads this, and so imports no command."""

from typing import NamedTuple


class CommandEntry(NamedTuple):
    summary: str
    """One line. The docstring of the command's function says the rest."""
    examples: dict[str, str]
    """What each does, by its arguments."""

    @property
    def epilog(self) -> str:
        lines = (f"  # {what}\n  feedermend {arguments}" for arguments, what in self.examples.items())
        return "\n".join(["Examples:", *lines])


_SITE = "--config site/feedermend.toml"

PROGRAM = CommandEntry(
    "Fault location, isolation and service restoration (FLISR) for electric distribution networks.",
    {
        "demo": "Watch the agent restore a simulated feeder.",
        "plan --help": "Show one command's options and examples.",
    },
)

CATALOGUE = {
    "demo": CommandEntry(
        "Watch the agent restore a simulated feeder after a fault.",
        {
            "demo cui9 --fault bus:5": "Follow one fault from the trip to the restoration.",
            "demo cui49 --serve": "Place faults and approve plans in a browser.",
        },
    ),
    "check": CommandEntry(
        "Validate a network and solve the power flow of its normal state.",
        {"check baran33": "Show a shipped network's load, losses and lowest voltage."},
    ),
    "plan": CommandEntry(
        "Print the switching order for a fault.",
        {
            "plan cui49 --fault bus:4": "Isolate a fault at bus 4, and restore the rest.",
            "plan cui9 --fault bus:5 --lock S4 --report order.html": "Plan without switch S4, and write a report.",
        },
    ),
    "study": CommandEntry(
        "Plan every fault, and report what cannot be restored and why.",
        {"study cui14 --csv faults.csv": "Study every section, and write a row for each."},
    ),
    "estimate": CommandEntry(
        "Estimate voltages and loads, and name bad measurements.",
        {"estimate cui33_metered measurements.csv": "From your table, with the columns switch, p_kw, q_kvar and v_pu."},
    ),
    "convert": CommandEntry(
        "Convert a network from one file format to another.",
        {
            "convert baran33 feeder.xlsx": "Write a shipped network as a workbook, to edit.",
            "convert feeder.xlsx feeder.json": "Make a network file of that workbook.",
        },
    ),
    "init": CommandEntry(
        "Write a commented configuration and point map for a network.",
        {"init cui9 --dir site": "Write site/feedermend.toml, which the other examples use."},
    ),
    "doctor": CommandEntry(
        "Read every field device, and check it against the network model.",
        {f"doctor {_SITE}": "Check the devices of a site that `init` set up."},
    ),
    "run": CommandEntry(
        "Run the live agent.",
        {
            f"run {_SITE}": "Run a site that `init` set up.",
            "run cui9 --mqtt mqtt://127.0.0.1:1883 --mode approve": "Use your broker, and switch only once approved.",
        },
    ),
    "status": CommandEntry(
        "Show a running agent's incidents, plans, tags and alarms.",
        {"status --token-file ana.token": "Ask the agent on this machine, with a token from `token add`."},
    ),
    "operate": CommandEntry(
        "Approve a plan, tag a switch or otherwise act on a running agent.",
        {
            "operate mode approve --token-file ana.token": "Let the agent switch, once each plan is approved.",
            "operate tag S4 --reason 'crew at pole 17' --token-file ana.token": "Stop the agent from operating S4.",
        },
    ),
    "token": CommandEntry(
        "Give out and withdraw people's tokens for the console.",
        {f"token list {_SITE}": "Show who may use a site's console."},
    ),
    "token add": CommandEntry(
        "Make a token, and print it this once.",
        {f"token add ana --role operator {_SITE} > ana.token": "Let Ana operate, and keep her token in a file."},
    ),
    "token remove": CommandEntry(
        "Withdraw a token.",
        {f"token remove ana {_SITE}": "Withdraw Ana's token."},
    ),
    "token list": CommandEntry(
        "Show who has a token.",
        {f"token list {_SITE}": "List each person with their role."},
    ),
    "scada": CommandEntry(
        "Print the points that the agent serves to SCADA, as CSV.",
        {"scada cui9 --scada dnp3://127.0.0.1:20001": "List the points for a DNP3 master."},
    ),
    "sim": CommandEntry(
        "Run a simulated feeder for an agent to control.",
        {f"sim {_SITE} --fault bus:5 --after 10": "Play a site's devices, with a fault after 10 s."},
    ),
    "replay": CommandEntry(
        "Run a journal, SCADA log or fault records through the agent.",
        {
            "replay cui9 site/state": "Rerun the journal that `run` kept.",
            "replay cui9 events.csv": "From your log, with the columns time, device, point and value.",
        },
    ),
    "stress": CommandEntry(
        "Test the agent on simulated faults, with random failures.",
        {
            "stress cui9 --scenarios 10": "Run ten scenarios on one network.",
            "stress --scenarios 1 --seed 7": "Show the timeline of one scenario.",
        },
    ),
}
"""By the words that follow `feedermend`."""
