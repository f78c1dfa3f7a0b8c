"""Turns the kernels' Python into machine code, once a machine. numba is imported only to compile.

A kernel is written in the numeric part of Python that numba reads, with these differences:

- Arrays are C-contiguous. An index is never negative and never checked, and a slice has no step.
- A named tuple is passed by reference. Its fields are numbers, arrays and other named tuples.
- A variable keeps one type, and nothing is allocated or raised.
- `lanes` has a type for eight numbers in one vector register.
"""
