"""What a Dask worker does for a run. `cluster` is the client's side."""

import pickle
import threading
from dataclasses import dataclass, field
from functools import cached_property

from queuesweep.engine.evaluation import Recycler
from queuesweep.errors import RunError
from queuesweep.storage.blocks import BlockCodec, ComputeBlock, EncodedBlock, edges_of
from queuesweep.storage.filesystems import boot_id, sharing_flags, sync_to_disk
from queuesweep.storage.placement import BlockStrip, Placement
from queuesweep.storage.workspace import this_version
from queuesweep.storage.writing import WriteLease, write_block

BLOCKS_ARE_KEPT = "Finished blocks are kept, and the same command goes on from them."
_MOST_CONTEXTS = 4
_contexts: dict[str, "TaskContext"] = {}
_contexts_lock, _recycler = threading.Lock(), Recycler()


@dataclass(frozen=True)
class TaskContext:
    """All that the tasks of one run have in common."""

    compute: ComputeBlock
    codec: BlockCodec
    # These two are None unless workers may write into the result file.
    lease: WriteLease | None
    placement: Placement | None
    client_boot: str = field(default_factory=boot_id)

    @cached_property
    def must_sync(self) -> bool:
        """Whether this worker must sync its blocks to disk before it reports them as written.

        On the client's own machine it need not, since the client syncs the same file.
        """
        return not self.client_boot or self.client_boot != boot_id()

    @cached_property
    def flags(self) -> int:
        return sharing_flags(self.lease.result.parent) if self.lease else 0


def _context(name: str, pickled: bytes) -> TaskContext:
    """Unpickles a run's context once in each worker, and keeps those that were used last.

    Dask drops and fetches its copies of data as it likes, and would unpickle each one. So it is
    given only the bytes.
    """
    with _contexts_lock:
        _contexts[name] = _contexts.pop(name) if name in _contexts else pickle.loads(pickled)
        if len(_contexts) > _MOST_CONTEXTS:
            del _contexts[next(iter(_contexts))]
        return _contexts[name]


def do_strip(
    version: str, name: str, pickled: bytes, blocks: range, page: int
) -> list[EncodedBlock]:
    """The task: computes a strip of blocks, writes their interiors, and returns their edges.

    If it cannot write a block, it returns just that block, whole. Workers of other versions are
    called by this name too, so it must stay, or they could not report the mismatch.
    """
    if version != this_version():  # a worker that joined after the first check
        raise RunError(
            f"every worker needs {version}, but one has {this_version()}. {BLOCKS_ARE_KEPT}"
        )
    context, encoded_blocks = _context(name, pickled), []
    strip = BlockStrip(context.placement, blocks, page) if context.placement else None
    for index in blocks:
        computed = context.compute(context.codec.tiling[index], _recycler)
        encoded = context.codec.encode(index, computed)
        if context.lease is None or strip is None:
            return [_with_own_memory(encoded)]
        with context.lease.opened(context.flags) as file:
            if file is None:
                return [_with_own_memory(encoded)]
            write_block(file, strip.parts(index).items(), encoded.data)
            if index == blocks[-1] and context.must_sync:
                sync_to_disk(file.fileno())
        edges = edges_of(strip, index, encoded.data)
        encoded_blocks.append(encoded._replace(data=edges, written=(blocks, page)))
    return encoded_blocks


def _with_own_memory(encoded: EncodedBlock) -> EncodedBlock:
    """Copies a block out of the recycler's arrays, which the next task will overwrite."""
    return encoded._replace(data={name: values.copy() for name, values in encoded.data.items()})
