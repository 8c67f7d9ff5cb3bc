"""The only users of Numba's low-level interface: compiling, structures, SIMD and calls."""
