"""The kernel that is being traced: where its instructions go, which bodies are open, and how it may fail."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from llvmlite import ir

_FOLDER = str(Path(__file__).parent)


class Trace:
    """A trace is the kernel being built: where its instructions go, which bodies are open, and how it may fail.

    The machine code returns 0, or the number of the one among `faults` that stopped it, counted from 1.
    """

    def __init__(self, definition: ir.Function, caller: FrameType | None) -> None:
        self.builder = ir.IRBuilder(definition.append_basic_block())
        self.builder.branch(start := definition.append_basic_block())  # the first block holds the variables
        self.builder.position_at_end(start)
        self.faults: list[tuple[type[Exception], str]] = []
        #: One token for the kernel, and one for each loop and branch that the tracing is in.
        self.bodies = [object()]
        self._caller = caller

    @contextmanager
    def body(self, condition: ir.Value) -> Iterator[None]:
        """Make what is traced within run only if the condition holds."""
        self.bodies.append(token := object())
        with self.builder.if_then(condition):
            yield
        self.bodies.remove(token)  # a loop that Python has left early stays among them

    def fail_if(self, condition: ir.Value, error: type[Exception], what: str) -> None:
        """End the kernel if the condition holds, and have its call raise an error that names this line of it."""
        place = next(frame for frame in self.frames() if not frame.f_code.co_filename.startswith(_FOLDER))
        self.faults.append((error, f"{what}, in line {place.f_lineno} of {place.f_code.co_filename}."))
        with self.builder.if_then(condition, likely=False):
            self.builder.ret(self.builder.function.ftype.return_type(len(self.faults)))

    def frames(self) -> Iterator[FrameType]:
        """Yield the calls that Python is in, from the innermost to the kernel's own."""
        frame = inspect.currentframe()
        while frame is not None and (frame := frame.f_back) is not None and frame is not self._caller:
            yield frame


TRACE: ContextVar[Trace] = ContextVar("trace")


def builder() -> ir.IRBuilder:
    return TRACE.get().builder
