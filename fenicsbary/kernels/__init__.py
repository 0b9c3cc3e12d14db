"""The compiled loops, and what they are made of: SIMD vectors, their arithmetic, and a cache of machine code.

A pack is one SIMD vector of eight doubles, and a lane is one of its entries. In the spacetime method the lanes are
consecutive Gauss times, so an array's time axis appears as the two axes (pack, lane).
"""
