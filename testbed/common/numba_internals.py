"""Every use of numba's private API. `tests/common/test_compilation.py` tests each; `pyproject.toml` bounds numba.

Numba turns each function into machine code with a wrapper for Python, and does so again within each function that
calls it, and for each constant that it is called with. Here a function is translated once for its argument types, as a
*part*. Only a call from Python makes machine code, of all the parts that it needs together.
"""

import copy
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite.binding import Linkage
from numba import types
from numba.core import cgutils, codegen, compiler, environment, serialize, sigutils, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from testbed.common import kernel_cache
from testbed.common.fingerprint import fingerprint

# For intrinsics, which write LLVM's code themselves.
stack_variable, for_range, for_range_slice = cgutils.alloca_once_value, cgutils.for_range, cgutils.for_range_slice


def array_data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """Within an intrinsic, the pointer to an array's first element."""
    return context.make_array(array_type)(context, builder, array).data


class Kernel(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions={"nopython": True, **options})
        self._parts: dict[tuple[Any, ...], tuple[str, Any]] = {}  # by argument types, with the fingerprint

    def compile(self, signature: Any) -> Any:
        """Numba calls this when Python calls the kernel with new argument types."""
        arguments, function = tuple(sigutils.normalize_signature(signature)[0]), self.py_func
        with global_compiler_lock:
            if arguments not in self.overloads:
                self.targetctx.refresh()
                machine = self.targetctx.codegen().magic_tuple()
                mark = fingerprint(function, list(map(_describe, arguments)), self.targetoptions, machine, _toolchain())
                name, source = f"{function.__module__}.{function.__name__}", Path(function.__code__.co_filename)
                code = kernel_cache.fetch(source, name, mark, lambda: self._machine_code(arguments, mark))
                self.add_overload(compiler.CompileResult._rebuild(self.targetctx, *pickle.loads(code)))
            return self.overloads[arguments].entry_point

    def get_call_template(self, arguments: Any, keywords: Any) -> tuple[Any, ...]:
        """Numba calls this when it meets the kernel within another."""
        python_signature, arguments = self._compiler.fold_argument_types(arguments, keywords)
        arguments = tuple(kind if isinstance(kind, types.Omitted) else types.unliteral(kind) for kind in arguments)
        signatures = [self._part(arguments).signature]
        return typing.make_concrete_template(self.__name__, self.__name__, signatures), python_signature, arguments, {}

    def get_overload(self, signature: Any) -> Any:
        """The key under which numba then finds the part."""
        return self._parts[tuple(sigutils.normalize_signature(signature)[0])][1].fndesc

    def _part(self, arguments: tuple[Any, ...]) -> Any:
        mark = fingerprint(self.py_func)
        if arguments not in self._parts or self._parts[arguments][0] != mark:
            flags = compiler.Flags()
            self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            library = _PartLibrary(self.targetctx.codegen(), self.__name__)
            part = compiler.compile_extra(
                self.typingctx, self.targetctx, self.py_func, arguments, None, flags, {}, library
            )
            self.targetctx.insert_user_function(part.fndesc, part.fndesc, [library])
            self._parts[arguments] = mark, part
        return self._parts[arguments][1]

    def _machine_code(self, arguments: tuple[Any, ...], mark: str) -> bytes:
        """The part with a wrapper for Python, in the form that numba's own cache stores."""
        part, library = self._part(arguments), _Library(self.targetctx.codegen(), self.__name__)
        library.enable_object_caching()
        library.add_linking_library(part.library)
        # The wrapper keeps Python objects in an environment, which numba finds by name. The part's own name would
        # find the empty one that is stored with each kernel that calls it.
        description, context = copy.copy(part.fndesc), part.target_context
        description.env_name += mark
        objects = environment.Environment.from_fndesc(description)
        with context.push_code_library(library):
            context.create_cpython_wrapper(library, description, objects, part.call_helper, self.targetoptions["nogil"])
        library.finalize()
        if library.has_dynamic_globals:
            raise TypeError(f"kernel {self.__name__} uses a global array of over 1 MB; pass that as an argument")
        whole = part._replace(library=library, fndesc=description, environment=objects, type_annotation="")
        return bytes(serialize.dumps(whole._reduce()))


def let_kernels_call(function: Callable[..., Any], compiled: Kernel) -> None:
    """Within a kernel, `compiled` stands for the plain `function`."""
    function.__dict__.update(_numba_type_=types.Dispatcher(compiled), compiled=compiled)  # the type's hold is weak


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """As numba does, which also sets up the passes for each function that is merely declared."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        """Then keep its parts to itself: another kernel's copy may round differently, and be loaded first or not."""
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class _PartLibrary(_Library):
    """LLVM code that is only ever linked into other code, and is optimised there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _describe(kind: Any) -> Any:
    """An argument's type. Numba's name for a NamedTuple leaves out its fields, whose order is compiled in."""
    members = kind.types if isinstance(kind, types.BaseTuple) else [kind.dtype] if hasattr(kind, "dtype") else []
    return str(kind), getattr(kind, "instance_class", None), [_describe(member) for member in members]


@cache
def _toolchain() -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = int(numba.config.OPT), numba.config.BOUNDSCHECK, numba.config.LOOP_VECTORIZE, numba.config.SLP_VECTORIZE
    return fingerprint(versions, settings, Path(__file__).read_bytes())


# Numba calls this Python function for each array that a kernel returns, and turns a Ctrl-C there into a SystemError.
# Behind the cache, which is C, no Python runs.
serialize._numba_unpickle = cache(serialize._numba_unpickle)
