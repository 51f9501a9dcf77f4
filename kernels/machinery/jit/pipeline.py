"""Numba's compiler, without the work that kernels do not need."""

from typing import Any

from numba.core import codegen, compiler, compiler_machinery, typed_passes, untyped_passes

# The passes left out serve parts of Python that kernels never use, such as `with`, array
# expressions and functions defined within a kernel.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.RewriteSemanticConstants,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _StepLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Optimises a step once, where Numba has three rounds. The kernel still gets them all.

    Its machine code is never run, but must be made: that simplifies its loops in place, without
    which `tandem` is not fully unrolled, and takes half as long again.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class KernelCompiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        state = self.state
        if state.flags.no_cpython_wrapper:
            state.library = _StepLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        passes = compiler_machinery.PassManager("kernel")
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]
