"""Calling a kernel from a program of XLA's.

JAX cannot forget a handler, so there is only one, which finds its kernel by a hash of the contents. It is
machine code too: an interrupt would abandon a callback in Python, and leave the results unwritten.
"""

import ctypes
import hashlib
import threading
from collections.abc import Sequence
from ctypes import c_int, c_int64, c_size_t, c_void_p
from functools import cache

import jax
import numpy as np
from jax import Array

from jaxtaylor.native.builder import WARP
from jaxtaylor.native.kernel import Kernel
from jaxtaylor.native.targets import Target, host_function

NAME = "jaxtaylor_kernel"

# A large GPU holds a quarter of these threads at a time. More would only take scratch.
MAX_THREADS = 1 << 17

# All threads together may take so much scratch, besides what they need to build their results.
SCRATCH_BYTES = 1 << 31

# The structures of xla/ffi/api/c_api.h, as far as they are read. XLA only ever adds fields at their ends.
_HANDLER = """
%List = type {i64, ptr, i64, ptr, ptr}                    ; XLA_FFI_Args and _Rets: ..., size, types, items
%Attrs = type {i64, ptr, i64, ptr, ptr, ptr}              ; ..., size, types, names, items
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List, %Attrs}  ; size, extension, api, context, stage, ...
%Version = type {i64, ptr, i32, i32}
%Api = type {i64, ptr, %Version, ptr, ptr, ptr, ptr, ptr, ptr}  ; 4 is Error_Create, and 8 is Stream_Get
%Extension = type {i64, i32, ptr, ptr}                    ; size, type, next, metadata
%Metadata = type {i64, %Version, i32}                     ; size, version, traits
%Buffer = type {i64, ptr, i32, ptr}                       ; ..., data
%Array = type {i32, i64, ptr}                             ; ..., data
%Request = type {i64, ptr, ptr, ptr}                      ; for a stream: ..., context, stream
%Error = type {i64, ptr, ptr, i32}                        ; ..., message, code
%Entry = type {ptr, i64, ptr, ptr, i32}                   ; as _Entry
%Launch = type {i64, i64, i64, i64, i64}                  ; hash, members, threads, blocks, width

define internal void @collect(ptr %list, ptr %to) {
entry:
  %size = FIELD i64 %List %list 2
  %items = FIELD ptr %List %list 4
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %each]
  %is_left = icmp slt i64 %i, %size
  br i1 %is_left, label %each, label %done
each:
  %item = getelementptr ptr, ptr %items, i64 %i
  %buffer = load ptr, ptr %item
  %data = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %slot = getelementptr ptr, ptr %to, i64 %i
  store ptr %data, ptr %slot
  %next = add i64 %i, 1
  br label %test
done:
  ret void
}

define ptr @handler(ptr %frame) {
entry:
  %request = alloca %Request
  %error = alloca %Error
  %api = FIELD ptr %Frame %frame 2
  %extension = FIELD ptr %Frame %frame 1
  %is_extended = icmp ne ptr %extension, null
  br i1 %is_extended, label %extended, label %execute
extended:
  %type = FIELD i32 %Extension %extension 1
  %is_asked = icmp eq i32 %type, 1
  br i1 %is_asked, label %describe, label %execute
describe:
  %metadata = FIELD ptr %Extension %extension 3
  %version = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store %Version {i64 24, ptr null, i32 0, i32 1}, ptr %version
  %traits = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits
  ret ptr null
execute:
  %attrs = getelementptr %Frame, ptr %frame, i32 0, i32 7
  %values = FIELD ptr %Attrs %attrs 5
  %array = load ptr, ptr %values
  %launch = FIELD ptr %Array %array 2
  %hash = FIELD i64 %Launch %launch 0
  br label %search
search:
  %link = phi ptr [inttoptr (i64 FIRST_ENTRY to ptr), %execute], [%kernel, %compare]
  %kernel = load atomic ptr, ptr %link acquire, align 8
  %is_end = icmp eq ptr %kernel, null
  br i1 %is_end, label %fail, label %compare
compare:
  %own = FIELD i64 %Entry %kernel 1
  %is_found = icmp eq i64 %own, %hash
  br i1 %is_found, label %found, label %search
found:
  %context = FIELD ptr %Frame %frame 3
  %asking = insertvalue %Request {i64 32, ptr null, ptr null, ptr null}, ptr %context, 2
  store %Request %asking, ptr %request
  %has_stream = FIELD i32 %Entry %kernel 4
  %is_queued = icmp ne i32 %has_stream, 0
  br i1 %is_queued, label %ask, label %start
ask:
  %get_stream = FIELD ptr %Api %api 8
  %refusal = call ptr %get_stream(ptr %request)
  %is_refused = icmp ne ptr %refusal, null
  br i1 %is_refused, label %refused, label %start
refused:
  ret ptr %refusal
start:
  %operands = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %operand_count = FIELD i64 %List %operands 2
  %result_count = FIELD i64 %List %results 2
  %buffer_count = add i64 %operand_count, %result_count
  %count = add i64 %buffer_count, 2
  %parameters = alloca ptr, i64 %count
  %of_results = getelementptr ptr, ptr %parameters, i64 %operand_count
  %of_members = getelementptr ptr, ptr %parameters, i64 %buffer_count
  %of_threads = getelementptr ptr, ptr %of_members, i64 1
  %members = getelementptr %Launch, ptr %launch, i32 0, i32 1
  %threads = getelementptr %Launch, ptr %launch, i32 0, i32 2
  call void @collect(ptr %operands, ptr %parameters)
  call void @collect(ptr %results, ptr %of_results)
  store ptr %members, ptr %of_members
  store ptr %threads, ptr %of_threads
  %blocks = FIELD i32 %Launch %launch 3
  %width = FIELD i32 %Launch %launch 4
  %stream = FIELD ptr %Request %request 3
  %function = FIELD ptr %Entry %kernel 2
  %handle = FIELD ptr %Entry %kernel 3
  %code = call i32 %function(ptr %handle, i32 %blocks, i32 1, i32 1, i32 %width, i32 1, i32 1, i32 0,
                             ptr %stream, ptr %parameters, ptr null)
  %has_failed = icmp ne i32 %code, 0
  br i1 %has_failed, label %fail, label %done
done:
  ret ptr null
fail:
  %message = phi ptr [@unknown, %search], [@not_launched, %start]
  %failure = insertvalue %Error {i64 28, ptr null, ptr null, i32 13}, ptr %message, 2
  store %Error %failure, ptr %error
  %create = FIELD ptr %Api %api 4
  %created = call ptr %create(ptr %error)
  ret ptr %created
}
"""

_MESSAGES = {
    "unknown": "This program calls a kernel that jaxtaylor compiled in another process. To store a program, "
    "use jax.export, or set JAXTAYLOR_NATIVE=0.",
    "not_launched": "CUDA could not launch jaxtaylor's kernel, most likely for lack of memory outside JAX's "
    "pool. Lower XLA_PYTHON_CLIENT_MEM_FRACTION, or set JAXTAYLOR_NATIVE=0.",
}


class _Entry(ctypes.Structure):
    _fields_ = (
        ("next", c_void_p),
        ("hash", c_int64),
        ("function", c_void_p),
        ("kernel", c_void_p),
        ("has_stream", c_int),
    )


_first = c_size_t(0)  # the address of the newest entry
_entries: dict[int, _Entry] = {}
_lock = threading.Lock()


def _expanded(line: str) -> str:
    """`%x = FIELD type %Structure %pointer number` reads a field."""
    if " = FIELD " not in line:
        return line.replace("FIRST_ENTRY", str(ctypes.addressof(_first)))
    name, _, _, kind, structure, pointer, number = line.split()
    address = f"{name}.at = getelementptr {structure}, ptr {pointer}, i32 0, i32 {number}"
    return f"{address}\n{name} = load {kind}, ptr {name}.at"


@cache
def _register(platform: str) -> None:
    texts = [f'@{name} = private constant [{len(x) + 1} x i8] c"{x}\\00"' for name, x in _MESSAGES.items()]
    address = host_function("\n".join([*texts, *map(_expanded, _HANDLER.splitlines())]), "handler")
    jax.ffi.register_ffi_target(NAME, jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address)), platform=platform)


def load(kernel: Kernel, target: Target) -> int:
    """Make the kernel known to the handler, and return its hash. Raises `Unsupported`."""
    digest = hashlib.sha256((target.platform + kernel.text).encode()).digest()
    key = int.from_bytes(digest[:8], signed=True)
    with _lock:
        if key not in _entries:
            _entries[key] = _Entry(_first.value, key, *target.load(kernel), target.has_stream)
            _first.value = ctypes.addressof(_entries[key])
        _register(target.platform)
    return key


def call(kernel: Kernel, target: Target, members: int, operands: Sequence[Array]) -> list[Array]:
    """The results of all members, along a first axis. There must be at least one."""
    results = [jax.ShapeDtypeStruct((members, *x.shape), x.dtype) for x in kernel.results]
    room = SCRATCH_BYTES + 2 * sum(x.size * x.dtype.itemsize for x in results)
    threads = min(members, MAX_THREADS, max(room // kernel.scratch_bytes, WARP))
    launch = np.array([load(kernel, target), members, threads, -(-threads // WARP), WARP], np.int64)
    scratch = jax.ShapeDtypeStruct((-(-threads // WARP), WARP * kernel.scratch_bytes // 4), np.uint32)
    return list(jax.ffi.ffi_call(NAME, [*results, scratch])(*operands, launch=launch))[:-1]
