"""What passes between a sweep and its child processes: frames of JSON, text and `.npz` bytes."""

import dataclasses
import io
import json
import struct
from typing import IO

from decpomdp_envs.formats import npz
from decpomdp_envs.loading import Model
from planners.experiments.suite import PlannerChoice, Run

Request = tuple[Run, Model, int]  # and the number of threads
_LENGTH = struct.Struct("<Q")


def send_request(pipe: IO[bytes], run: Run, model: Model, threads: int) -> None:
    """Ask for a run. The user's files are not sent, since the child finds them on its path."""
    bare = dataclasses.replace(run, choice=dataclasses.replace(run.choice, sources={}))
    archive = io.BytesIO()
    npz.write(model, archive)
    send(pipe, json.dumps({**dataclasses.asdict(bare), "threads": threads}).encode())
    send(pipe, archive.getvalue())


def receive_request(pipe: IO[bytes]) -> Request:
    """The next request."""
    fields = json.loads(receive(pipe))
    threads, choice, memory = (fields.pop(name) for name in ("threads", "choice", "memory"))
    memory = tuple(memory) if isinstance(memory, list) else memory
    run = Run(**fields, memory=memory, choice=PlannerChoice(**choice))
    return run, npz.read(receive(pipe)), threads


def send(pipe: IO[bytes], frame: bytes) -> None:
    """Write one frame."""
    pipe.write(_LENGTH.pack(len(frame)))
    pipe.write(frame)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    """Read one frame. Raises `EOFError` if the other end has gone."""
    return _exactly(pipe, _LENGTH.unpack(_exactly(pipe, _LENGTH.size))[0])


def _exactly(pipe: IO[bytes], count: int) -> bytes:
    if len(data := pipe.read(count)) < count:
        raise EOFError
    return data
