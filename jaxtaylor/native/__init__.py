"""A compiler from jaxprs to machine code that gives each member of a batch a thread. It knows no ODEs.

`scalars` and `builder` write LLVM's text, `tensors` keeps arrays in registers or in memory, and
`elementwise`, `rules` and `interpreter` translate the primitives. `kernel` wraps the result for a
`Target`, and `ffi` has XLA launch it.
"""
