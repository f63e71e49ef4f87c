"""Machine code for a kernel: on a GPU through CUDA's driver, and on the host, where it can be tested."""

import ctypes
import importlib.util
import os
import shutil
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from jaxtaylor.native.elementwise import LIBRARY
from jaxtaylor.native.kernel import Kernel
from jaxtaylor.native.scalars import Unsupported

# The driver compiles this PTX for any GPU since Volta.
GPU_TRIPLE, OLDEST_GPU = "nvptx64-nvidia-cuda", "sm_70"

_engines: list[object] = []  # they own the code, which XLA may call at any time
_lock = threading.Lock()  # LLVM's global context serves one thread at a time


class Launcher(NamedTuple):
    """Addresses: a function with the signature of `cuLaunchKernel`, and its first argument."""

    function: int
    kernel: int


class Target(NamedTuple):
    platform: str  # as `jax.ffi` names it
    load: Callable[[Kernel], Launcher]
    has_stream: bool


@cache
def _llvm() -> Any:
    """Loaded at the first kernel, which a solve on a CPU never needs."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


def _optimise(module: Any, machine: Any) -> None:
    llvm = _llvm()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)


def host_function(text: str, name: str) -> int:
    """Compile a module for this processor, and return the address of one of its functions."""
    with _lock:
        llvm = _llvm()
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        module = llvm.parse_assembly(text)
        _optimise(module, machine)
        _engines.append(engine := llvm.create_mcjit_compiler(module, machine))
        engine.finalize_object()
        return engine.get_function_address(name)


def _call_thread(kernel: Kernel) -> str:
    return f"call void @thread({', '.join(f'{x} %p{i}' for i, x in enumerate(kernel.parameters))}, i64 %id)"


def _load_on_host(kernel: Kernel) -> Launcher:
    """The threads of the grid run one after another."""
    loads = "\n".join(
        f"%s{i} = getelementptr ptr, ptr %parameters, i64 {i}\n"
        f"%a{i} = load ptr, ptr %s{i}\n%p{i} = load {kind}, ptr %a{i}"
        for i, kind in enumerate(kernel.parameters)
    )
    text = f"""{kernel.text.replace("@" + LIBRARY, "@")}
define i32 @launch(ptr %kernel, i32 %blocks, i32 %y, i32 %z, i32 %width, i32 %v, i32 %w, i32 %shared,
                   ptr %stream, ptr %parameters, ptr %extra) {{
entry:
{loads}
%count = mul i32 %blocks, %width
br label %each
each:
%number = phi i32 [0, %entry], [%next, %each]
%id = zext i32 %number to i64
{_call_thread(kernel)}
%next = add i32 %number, 1
%is_left = icmp ult i32 %next, %count
br i1 %is_left, label %each, label %done
done:
ret i32 0
}}"""
    return Launcher(host_function(text, "launch"), 0)


@cache
def _libdevice() -> bytes:
    """CUDA's mathematical functions, from the packages that `jax[cuda]` installs or from a toolkit."""
    packages = importlib.util.find_spec("nvidia")
    roots = [
        path for x in (packages and packages.submodule_search_locations) or () for path in Path(x).iterdir()
    ]
    roots += [Path(os.environ[name]) for name in ("CUDA_ROOT", "CUDA_HOME") if name in os.environ]
    roots += [Path(x).resolve().parent.parent for x in [shutil.which("ptxas")] if x]
    roots += sorted(Path("/usr/local").glob("cuda*"))
    for root in roots:
        for path in root.glob("nvvm/libdevice/libdevice*.bc"):
            return path.read_bytes()
    raise Unsupported("a machine without CUDA's libdevice")


def ptx(kernel: Kernel) -> str:
    registers = ("ctaid", "ntid", "tid")
    declarations = "\n".join(f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in registers)
    reads = "\n".join(f"%{name} = call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in registers)
    text = f"""{kernel.text.replace("@" + LIBRARY, "@__nv_")}
{declarations}
define ptx_kernel void @kernel({", ".join(f"{x} %p{i}" for i, x in enumerate(kernel.parameters))}) {{
{reads}
%first = mul i32 %ctaid, %ntid
%number = add i32 %first, %tid
%id = zext i32 %number to i64
{_call_thread(kernel)}
ret void
}}"""
    library = _libdevice()
    with _lock:
        llvm = _llvm()
        machine = llvm.Target.from_triple(GPU_TRIPLE).create_target_machine(cpu=OLDEST_GPU, opt=1)
        module, functions = llvm.parse_assembly(text), llvm.parse_bitcode(library)
        for part in (module, functions):
            part.triple, part.data_layout = GPU_TRIPLE, str(machine.target_data)
        for function in functions.functions:
            if not function.is_declaration:
                function.linkage = "linkonce_odr"  # so that only those that are called are linked
        module.link_in(functions)
        _optimise(module, machine)
        return machine.emit_assembly(module)


@cache
def _driver() -> ctypes.CDLL:
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        raise Unsupported("a machine without CUDA's driver") from None


def _load_on_gpu(kernel: Kernel) -> Launcher:
    """A library belongs to no context, so it serves every device. The driver assembles and caches it."""
    driver, library, handle = _driver(), ctypes.c_void_p(), ctypes.c_void_p()
    code = (
        driver.cuInit(0)
        or driver.cuLibraryLoadData(ctypes.byref(library), ptx(kernel).encode(), None, None, 0, None, None, 0)
        or driver.cuLibraryGetKernel(ctypes.byref(handle), library, b"kernel")
    )
    if code:
        raise Unsupported(f"a kernel that CUDA's driver refuses with error {code}")
    return Launcher(ctypes.cast(driver.cuLaunchKernel, ctypes.c_void_p).value or 0, handle.value or 0)


HOST = Target("cpu", _load_on_host, has_stream=False)
CUDA = Target("CUDA", _load_on_gpu, has_stream=True)
