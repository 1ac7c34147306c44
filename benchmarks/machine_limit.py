"""How much arithmetic the kernels do, and how much this machine can."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
from llvmlite import ir

from benchmarks.measuring import seconds_of
from napari_faith.compiler import LANES, Variable, kernel, machine, span
from napari_faith.model import ModelCore
from napari_faith.system.resources import available_cpus
from napari_faith.volume.regions import whole

_ARITHMETIC = {"fadd", "fsub", "fmul", "fdiv", "fcmp", "call"}
_CHAINS, _ROUNDS = 14, 20_000_000


def operations_per_second() -> float:
    """On vectors, by all cores, in independent chains of fused multiply-adds and additions that touch no memory."""

    @kernel
    def spin(values, rounds):
        step, *chains = (Variable(values.load(i * LANES)) for i in range(_CHAINS + 1))
        for _ in span(rounds):
            for number, chain in enumerate(chains):
                chain.set(chain * step + step if number % 2 else chain + step)
        for i, chain in enumerate(chains):
            values.store(i * LANES, chain)

    def on_every_core() -> None:
        list(pool.map(lambda _: spin(np.zeros((_CHAINS + 1) * LANES, np.float32), _ROUNDS), range(available_cpus())))

    with ThreadPoolExecutor(available_cpus()) as pool:
        return available_cpus() * _CHAINS * _ROUNDS / seconds_of({"": on_every_core}, 5, min)[""]


def operations_per_voxel(model: ModelCore, grey: np.ndarray) -> float:
    """On vectors of floats. They are counted in another process, as the counters slow the kernels down."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_counted, model.for_scan(grey), grey).result() / grey.size


def _counted(model: ModelCore, grey: np.ndarray) -> int:
    total, load, long = np.zeros(1, np.int64), machine.load, ir.IntType(64)

    def load_with_counters(module: ir.Module):
        blocks = [block for function in module.functions for block in function.blocks]
        # A product that was fused into a sum is still written, but nothing uses it.
        used = {id(operand) for block in blocks for step in block.instructions for operand in step.operands}
        for block in blocks:
            steps = [step for step in block.instructions if step.opname in _ARITHMETIC and id(step) in used]
            builder = ir.IRBuilder()
            builder.position_before(block.terminator)
            counter = builder.inttoptr(long(total.ctypes.data), ir.PointerType())
            count = sum(isinstance(step.type, ir.VectorType) for step in steps)
            builder.store(builder.add(builder.load(counter, typ=long), long(count)), counter)
        return load(module)

    machine.load = load_with_counters
    model.mask_of(grey, whole(grey.shape))
    return int(total[0])
