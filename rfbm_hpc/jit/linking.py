"""Makes Numba optimise each kernel once, as a whole, which saves a third of the time to compile.

Left to itself, Numba optimises every function that a kernel calls and emits its machine code, and
then does both again in each caller. Python only ever calls kernels, so those functions can stay as
unoptimised LLVM code until a kernel links them in.
"""

import contextlib
import functools
import gc
from collections.abc import Iterator
from typing import Any

# The names of the kernels and `jitted` functions. Numba's own option for inlining is not used, because
# it passes on to every function that is called, which is then compiled both with and without it.
NOT_ALWAYS_INLINED: set[str] = set()
# On Intel's processors with AVX-512, LLVM would otherwise use only half of each vector register.
_WIDEST_VECTORS = '"prefer-vector-width"="512"'


@functools.cache
def _library_class() -> type:
    """Return our kind of Numba's code library, which holds the LLVM code of one function."""
    from numba.core.codegen import JITCodeLibrary

    class Library(JITCodeLibrary):
        is_kernel = False

        def add_ir_module(self, module: Any) -> None:
            self.is_kernel |= module.name == "wrapper"  # Only a kernel has a wrapper for Python.
            for function in filter(lambda function: function.blocks, module.functions):
                set.add(function.attributes, _WIDEST_VECTORS)  # llvmlite's own `add` refuses it
                if self.name not in NOT_ALWAYS_INLINED and "noinline" not in function.attributes:
                    function.attributes.add("alwaysinline")
            super().add_ir_module(module)

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None:
            if self.is_kernel:
                for function in self._final_module.functions:
                    if function.linkage.name == "linkonce_odr":
                        function.linkage = "internal"  # LLVM may then change its arguments.
                # A first pass, which Numba would add, is for reference counts. Kernels have none.
                passes = self._codegen._module_pass_manager()
                if isinstance(passes, tuple):  # as in Numba's newer releases
                    passes[0].run(self._final_module, passes[1])
                else:
                    passes.run(self._final_module)

        def _finalize_final_module(self) -> None:
            if self.is_kernel:
                super()._finalize_final_module()
            self._finalized = True

    return Library


@contextlib.contextmanager
def optimising_once() -> Iterator[None]:
    """Optimise each kernel only once within the block. Other users of Numba are not affected."""
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target

    context = cpu_target.target_context
    codegen, collects = context.codegen(), gc.isenabled()

    def set_environment(name: str, environment: Any) -> None:
        if codegen._engine.is_symbol_defined(name):  # Only machine code defines the symbol.
            type(codegen).set_env(codegen, name, environment)

    with global_compiler_lock:
        gc.disable()  # The compiler makes millions of objects, which would be searched many times.
        context.refresh()  # This compiles Numba's own runtime, which must be done in the usual way.
        codegen._library_class, codegen.set_env = _library_class(), set_environment
        try:
            yield
        finally:
            del codegen._library_class, codegen.set_env
            if collects:
                gc.enable()
