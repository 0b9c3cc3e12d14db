"""What the compiled loops are made of: SIMD lanes, their arithmetic, and a cache of machine code."""
