"""Blocks on a Dask cluster. Workers send their results back, so they need no shared file system."""

import contextlib
import itertools
import logging
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle

import queuesweep
from queuesweep.engine.scheduling import configured_scheduler
from queuesweep.errors import InputError, RunError, import_extra, listed
from queuesweep.inputs.sources import Block
from queuesweep.kernels.fingerprint import source_hash
from queuesweep.storage.pieces import Piece, compute_piece
from queuesweep.storage.workspace import UnfinishedRun

_CONNECT_SECONDS = 10
_BLOCKS_AHEAD_PER_THREAD = 2
_KEPT = "Finished blocks are kept, and the same command goes on from them."
_log = logging.getLogger("queuesweep")


def _version() -> str:
    return f"{queuesweep.__version__} (kernels {source_hash()})"


def _check_workers(client: Any) -> None:
    def version() -> str:  # local, so that it travels by value to a worker that lacks the package
        import importlib

        try:
            return str(importlib.import_module("queuesweep.runs.cluster")._version())
        except ImportError:
            return "not installed"

    found = client.run(version, on_error="ignore")
    wrong = [f"{worker}: {theirs}" for worker, theirs in found.items() if theirs != _version()]
    if wrong:
        raise RunError(
            f"every worker needs queuesweep {_version()}, but these differ: {listed(wrong)}"
        )
    if not found:
        _log.warning("The scheduler has no workers yet: waiting for some.")


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client for the address, or else the active one; None if work stays in this process."""
    with contextlib.ExitStack() as stack:
        if address is not None:
            distributed = import_extra("distributed", "cluster")
            try:
                client = stack.enter_context(
                    distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
            except OSError:
                raise RunError(
                    f"cannot reach a Dask scheduler at {address} within {_CONNECT_SECONDS} s: "
                    "check the address, and that it runs"
                ) from None
            except (ValueError, TypeError):
                raise InputError(
                    f"scheduler = {address!r} is not allowed: "
                    "it must be an address such as tcp://host:8786"
                ) from None
        else:
            client = getattr(configured_scheduler(), "__self__", None)
        if client is not None:
            _check_workers(client)
        yield client


def _compute(plan: Any, float32: bool, block: Block, version: str) -> Piece:
    if version != _version():  # a worker that joined after the first check
        raise RunError(
            f"every worker needs queuesweep {version}, but one has {_version()}. {_KEPT}"
        )
    return compute_piece(plan, float32, block)


def _gone(error: BaseException) -> RunError:
    return RunError(f"the Dask scheduler went away ({error}). {_KEPT}")


def _threads(client: Any) -> int:
    try:
        return max(int(sum(client.nthreads().values())), 1)
    except OSError as error:  # which would otherwise pass for a fault of the disk
        raise _gone(error) from None


def run_on_cluster(
    client: Any, run: UnfinishedRun, indices: Sequence[int], sink: Callable[[int, Piece], None]
) -> None:
    import distributed

    pending = iter(indices)
    index_of: dict[Any, int] = {}
    try:
        # A task, unlike scattered data, is simply run again if the worker that holds it dies.
        plan = client.submit(pickle.loads, cloudpickle.dumps(run.plan), pure=False)
        finished = distributed.as_completed(loop=client.loop)
        while True:
            room = _BLOCKS_AHEAD_PER_THREAD * _threads(client) - len(index_of)
            for index in itertools.islice(pending, max(room, 0)):
                future = client.submit(
                    _compute, plan, run.manifest.float32, run.tiling[index], _version(), pure=False
                )
                index_of[future] = index
                finished.add(future)
            if not index_of:
                return
            for future in finished.next_batch():
                piece = _result(future)
                sink(index_of.pop(future), piece)
                future.release()
    except (
        distributed.comm.core.CommClosedError,
        distributed.client.ClosedClientError,
        CancelledError,
    ) as error:
        raise _gone(error) from None
    finally:
        for future in index_of:
            future.release()


def _result(future: Any) -> Piece:
    import distributed

    try:
        piece: Piece = future.result()
    except distributed.KilledWorker:
        raise RunError(
            "workers keep dying on one block; they may need more memory, or a smaller block "
            f"size. {_KEPT}"
        ) from None
    except ImportError as error:
        raise RunError(
            f"every worker needs queuesweep {_version()}, but one failed with: {error}. {_KEPT}"
        ) from None
    return piece
