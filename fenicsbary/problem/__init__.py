"""What is asked: species, mobilities, reactions, constraints. No FEM, no I/O."""
