"""How traces and logs are stored in a result, or found again if it has no room for them."""

import base64
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, ClassVar, Protocol, TypeVar

from queuesweep.errors import InputError
from queuesweep.parameters.records import Attachment, ValueReader, has_files


class Recording(Protocol):
    origin: dict[str, Any]  # the table of a study file that makes it again
    _account: str  # what was read, if it came from a table

    # What messages call it, the key of its files in `origin`, and that of its stored values.
    _NOUN: ClassVar[str]
    _FILES: ClassVar[str]
    _VALUES: ClassVar[str]

    @property
    def _checksum(self) -> str: ...

    @property
    def _packed(self) -> bytes: ...

    @property
    def _packed_size(self) -> int: ...

    @classmethod
    def _unpacked(cls, packed: bytes, origin: Mapping[str, Any]) -> Any: ...


Restored = TypeVar("Restored", bound=Recording)


def reduced(recording: Recording) -> tuple[Any, ...]:
    """For `__reduce__`, so that it travels to a worker packed."""
    stored = type(recording), recording._packed, recording.origin
    return _unpickled, stored, {"_account": recording._account}


def _unpickled(kind: type[Restored], packed: bytes, origin: Mapping[str, Any]) -> Any:
    return kind._unpacked(packed, origin)


def origin_of(key: str, paths: Sequence[Path], options: Mapping[str, Any]) -> dict[str, Any]:
    """The table of a study file that reads the same again. Only files can be named in one."""
    files = [str(path.resolve()) for path in paths]
    given = {name: value for name, value in options.items() if value is not None}
    plain: dict[str, Any] = json.loads(json.dumps(given, default=str))
    return {key: files[0] if len(files) == 1 else files, **plain} if files else plain


@dataclass(frozen=True)
class StoredRecording(Attachment):
    """Its `origin` and, if there is room, its packed values in base64."""

    recording: Recording

    @property
    def name(self) -> str:
        return f"{self.recording._NOUN}_{self.recording._checksum}"

    @property
    def size(self) -> int:
        return self.recording._packed_size

    def content(self, *, fits: bool, shared: bool) -> dict[str, Any]:
        origin, key = dict(self.recording.origin), self.recording._FILES
        if shared and (fits or key not in origin):
            # The file is not read again, so the result need not say where its owner keeps it, nor
            # whose rows were chosen.
            origin.pop("where", None)
            if files := origin.get(key):
                is_one = isinstance(files, str)
                origin[key] = PurePath(files).name if is_one else [PurePath(f).name for f in files]
        if not fits:
            return {"origin": origin}
        return {"origin": origin, self.recording._VALUES: self.recording._packed}


def restored(
    kind: type[Restored],
    name: str,
    attachment: str,
    reader: ValueReader,
    made_from: Callable[[Mapping[str, Any]], Restored],
    can_be_drawn: Callable[[Mapping[str, Any]], bool] = lambda _: False,
) -> Restored:
    """What was stored as `attachment`. If it did not fit, it is `made_from` its origin again."""

    def whole_or_origin(content: Any) -> Any:
        if kind._VALUES in content:
            return kind._unpacked(base64.b64decode(content[kind._VALUES]), content["origin"])
        return dict(content["origin"])

    found, what = reader.attached(name, attachment, whole_or_origin), f"the {kind._NOUN} for {name}"
    if isinstance(found, dict):
        if has_files(found, kind._FILES):
            paths = map(Path, reader.files(found[kind._FILES]))
            found[kind._FILES] = [_found_again(path, what, reader) for path in paths]
        elif not can_be_drawn(found):
            raise InputError(
                f"{what} was too large to store, and did not come from a file: "
                "run the program that made it"
            )
        found = made_from(found)
    recording: Restored = found
    if not attachment.endswith(recording._checksum):
        raise InputError(
            f"{what} ({recording.origin.get(kind._FILES, attachment)}) is not the one "
            "that this result was computed from: its checksum differs"
        )
    return recording


def _found_again(path: Path, what: str, reader: ValueReader) -> str:
    if path.exists():
        return str(path.resolve())
    if not reader.path(path.name).exists():
        raise InputError(
            f"{what} was too large to store, and {path} is gone: "
            f"put {path.name} back, or beside the result"
        )
    return path.name
