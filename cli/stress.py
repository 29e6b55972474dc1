"""`feedermend stress`."""

import shlex
from typing import Annotated

import typer

from ..adapters.files.networks import load_grid
from ..adapters.workers import map_tasks
from ..agent.errors import InputError
from ..agent.grid.model import Grid
from ..sim.campaign.scenario import play, run_scenario, staged
from ..sim.campaign.tally import Tally, scenario_seeds
from .common import JobsOption, JsonOption, SchedulerOption, print_json, terminal
from .progress import counted


def command(
    network: Annotated[
        str | None,
        typer.Argument(
            metavar="NETWORK", help="A network file, or a shipped network's name. Default: shipped and random networks."
        ),
    ] = None,
    scenarios: Annotated[
        int, typer.Option(min=1, max=10_000_000, metavar="N", help="How many scenarios to run.")
    ] = 200,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same scenarios.")] = 0,
    scheduler: SchedulerOption = None,
    jobs: JobsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Devices, links and the agent itself fail in the scenarios. Exits 1 if any scenario is unsafe or stuck."""
    grid = load_grid(network) if network else None
    if grid and not grid.switches:
        raise InputError(str(network), "it has no switches, so the agent has nothing to operate")
    if scenarios == 1 and not as_json and scheduler is None:
        tally = _tell_one(grid, seed)
    else:
        outcomes = map_tasks(run_scenario, scenario_seeds(seed, scenarios), shared=grid, scheduler=scheduler, jobs=jobs)
        tally = Tally.of(counted("Scenarios", outcomes, scenarios))
    if as_json:
        print_json({**tally.to_json(), "seed": seed})
    else:
        _summarise(tally, network)
    if tally.unsafe or tally.stuck:
        raise typer.Exit(1)


def _tell_one(grid: Grid | None, seed: int) -> Tally:
    """With what happened in the field, and what the agent made of it, on one timeline."""
    stage, out = staged(seed, grid), terminal()
    start = stage.rig.now
    outcome = play(stage)
    out.print(f"{outcome.network}, fault {outcome.fault}, with: {', '.join(outcome.troubles) or 'nothing else'}")
    lines = [(entry.at, "field", entry.text) for entry in stage.rig.feeder.log]
    lines += [(notice.at, "agent", notice.text) for notice in stage.rig.notices]
    for at, who, text in sorted(lines, key=lambda line: line[0]):
        out.print(f"{at - start:8.2f}  {who}  {text}", style="dim" if who == "field" else None)
    return Tally.of([outcome])


def _summarise(tally: Tally, network: str | None) -> None:
    out = terminal()
    for outcome in tally.failures:
        out.print(f"Seed {outcome.seed}: {'; '.join(outcome.unsafe) or f'stuck: {outcome.stuck}'}", style="red")
        again = ["feedermend", "stress", *filter(None, [network]), "--scenarios", "1", "--seed", str(outcome.seed)]
        out.print(f"  {shlex.join(again)}")
    out.print(f"{tally.scenarios:,} scenarios: {tally.unsafe:,} unsafe, {tally.stuck:,} stuck")
    out.print(f"{tally.operations:,} operations; {tally.holding:,} scenarios ended holding with a stated reason")
    if tally.restored_share is not None:
        out.print(f"{tally.restored_share:.1%} of the restorable load was restored")
    if tally.untroubled_share is not None:
        out.print(f"{tally.untroubled_share:.1%} of it with no trouble drawn, on sites with no blind spot")
    if tally.share_with_blind_spots is not None:
        out.print(f"{tally.share_with_blind_spots:.1%} of it with no trouble drawn, on all sites")
    if tally.excused:
        out.print(f"{tally.excused:,} scenarios had a breach that no agent could have known of:")
        for excuse, count in tally.excuses.most_common():
            out.print(f"  {count:,}  {excuse}")
