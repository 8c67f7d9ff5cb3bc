"""The only users of Numba's low-level interface: the cache, structures, SIMD and calls by address."""
