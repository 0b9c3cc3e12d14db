"""PDHG on finite elements in space and time: the paper's method, and the fast ones that solve the same problem."""
