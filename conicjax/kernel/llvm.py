"""Compiling LLVM text, through llvmlite."""

import functools
from typing import Any


@functools.cache
def _binding() -> Any:
    """Loaded on first use, since a program with no kernel never needs it."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def host() -> tuple[str, str, str]:
    """This machine's triple, processor and features."""
    llvm = _binding()
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def machine(triple: str, name: str, features: str = "", level: int = 1) -> Any:
    return (
        _binding().Target.from_triple(triple).create_target_machine(name, features, level, jit=True)
    )


def parsed(text: str, target: Any) -> Any:
    """The text is already as good as LLVM's passes would leave it, but for its variables."""
    llvm = _binding()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return module


class MachineCode:
    """It stays in memory for as long as this object does."""

    def __init__(self, text: str, level: int = 1) -> None:
        llvm, target = _binding(), machine(*host(), level)
        # The engine gets only the object file, so that the module and its context are freed now.
        compiled = llvm.ObjectFileRef.from_data(target.emit_object(parsed(text, target)))
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
        self._engine.add_object_file(compiled)
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        return self._engine.get_function_address(function)
