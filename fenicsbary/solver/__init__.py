"""The PDHG driver, the prox, the potential solvers and the stopping rule."""
