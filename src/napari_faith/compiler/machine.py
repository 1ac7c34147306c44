"""LLVM's instructions become machine code here, for this CPU or the one that numba's variables name."""

import os
from functools import cache

from llvmlite import binding, ir


def _cpu() -> tuple[str, str]:
    """Return the name and the features of the CPU to compile for, by numba's rules."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = "" if name == "generic" else binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every system
            features = ""
    return name or binding.get_host_cpu_name(), features


CPU, FEATURES = _cpu()
#: So many float32 fill a register. Narrower registers are used in pairs.
LANES = 16 if "+avx512f" in FEATURES else 8


@cache
def _target() -> binding.Target:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(binding.get_process_triple())


def load(module: ir.Module) -> binding.ExecutionEngine:
    """Compile a module to machine code, which lives as long as the returned engine."""
    machine = _target().create_target_machine(CPU, FEATURES, opt=2, jit=True)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    parsed = binding.parse_assembly(str(module))
    parsed.verify()
    # LLVM's usual passes would take three times as long, and the kernels are already written as they should run.
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(parsed, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.finalize_object()
    return engine
