"""A small tracing compiler, which gives each model machine code that knows its sizes and sparsity.

Users need no C compiler.

A Python function runs once on run-time `values` and `arrays`, and its arithmetic leaves LLVM IR behind in a `builder`.
`algebra`, `elementary` and `formula` write linear algebra, elementary functions and CasADi expressions that way.
`native` compiles the IR, and `cache` keeps the result. A compiled function is called a *kernel*.

`quick` makes unoptimised code of one CasADi function. `sparse_lu` has kernels that serve any model.
"""

# The doubles in one SIMD vector. Each *lane* holds another time step, trajectory or derivative.
LANES = 4
