"""The solvers once more, as C kernels that hold the whole time loop.

Each file in `c` follows the module of the same name in `_solvers`, and takes its constants from
there. Only sizes and the expressions of the users' functions are generated.
"""
