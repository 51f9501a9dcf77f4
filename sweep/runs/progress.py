"""How far an unfinished run has come."""

from dataclasses import dataclass

from queuesweep.storage.locks import is_held
from queuesweep.storage.workspace import UnfinishedRun

# Past this size a look at a run trusts its journals; resuming and merging check every block anyway.
MOST_BYTES_VERIFIED = 4 * 10**9


@dataclass(frozen=True)
class Share:
    number: int
    points_done: int
    blocks_done: int
    missing: list[int]
    damaged: bool
    running: bool


def shares_of(run: UnfinishedRun) -> list[Share]:
    shares = []
    for number in run.shares:
        checkpoint = run.checkpoint(number)
        damaged = run.stored.result_bytes <= MOST_BYTES_VERIFIED and bool(checkpoint.verify())
        running = is_held(run.workspace.lock(number if run.manifest.shards else "result"))
        shares.append(
            Share(
                number,
                run.points_of(checkpoint.entries),
                len(checkpoint.entries),
                checkpoint.missing,
                damaged,
                running,
            )
        )
    return shares
